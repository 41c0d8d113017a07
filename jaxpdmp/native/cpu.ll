; The handler that runs a kernel on XLA's threads. It is compiled together with runtime.ll.

; API, future, loaded kernel, next entry, entries a claim, tasks left, was interrupted, signals
; at the start; and then the pointer to each buffer.
%Job = type { ptr, ptr, ptr, i64, i64, i64, i64, i32, [0 x ptr] }

declare i32 @madvise(ptr, i64, i32)
declare i32 @usleep(i32)
declare i64 @llvm.smin.i64(i64, i64)

; Python sets these.
@cpu_type_id = global i64 0
@huge_pages = global i64 0

; Claim entries and run them, a vector at a time, until none is left.
define internal void @work(ptr %job) {
entry:
  %all = load %Job, ptr %job
  %loaded_at = extractvalue %Job %all, 2
  %claim = extractvalue %Job %all, 4
  %at_start = extractvalue %Job %all, 7
  %loaded = load %Loaded, ptr %loaded_at
  %kernel = extractvalue %Loaded %loaded, 1
  %width = extractvalue %Loaded %loaded, 2
  %count = extractvalue %Loaded %loaded, 3
  %count32 = trunc i64 %count to i32
  %next = getelementptr %Job, ptr %job, i64 0, i32 3
  %buffers = getelementptr %Job, ptr %job, i64 0, i32 8
  %signals = load ptr, ptr @signals
  br label %take
take:
  %known = phi i32 [%at_start, %entry], [%seen, %check]
  %begin = atomicrmw add ptr %next, i64 %claim monotonic
  %whole = add i64 %begin, %claim
  %end = call i64 @llvm.smin.i64(i64 %whole, i64 %count)
  %is_left = icmp slt i64 %begin, %count
  br i1 %is_left, label %check, label %done
check:
  %first = phi i64 [%begin, %take], [%following, %run], [%first, %ask]
  %seen = phi i32 [%known, %take], [%seen, %run], [%now, %ask]
  %is_claimed = icmp slt i64 %first, %end
  br i1 %is_claimed, label %run, label %take
run:
  %first32 = trunc i64 %first to i32
  %finished = call i1 %kernel(ptr %buffers, i32 %first32, i32 %count32, ptr %signals, i32 %seen)
  %following = add i64 %first, %width
  br i1 %finished, label %check, label %ask
ask: ; A user's own handler may want the work to go on. A kernel is pure, so it can begin again.
  %now = load volatile i32, ptr %signals
  %should_stop = load ptr, ptr @should_stop
  %answer = call i32 %should_stop()
  %goes_on = icmp eq i32 %answer, 0
  br i1 %goes_on, label %check, label %stop
stop:
  %was_interrupted = getelementptr %Job, ptr %job, i64 0, i32 6
  store atomic i64 1, ptr %was_interrupted monotonic, align 8
  br label %done
done:
  ret void
}

; A thread's share of a job. The last to finish tells XLA, so none waits for another.
define internal void @task(ptr %job) {
  %args = alloca [6 x i64]
  call void @work(ptr %job)
  %tasks = getelementptr %Job, ptr %job, i64 0, i32 5
  %left = atomicrmw sub ptr %tasks, i64 1 acq_rel
  %is_last = icmp eq i64 %left, 1
  br i1 %is_last, label %finish, label %done
finish:
  %all = load %Job, ptr %job
  call void @free(ptr %job)
  %api = extractvalue %Job %all, 0
  %future = extractvalue %Job %all, 1
  %was_interrupted = extractvalue %Job %all, 6
  %is_whole = icmp eq i64 %was_interrupted, 0
  br i1 %is_whole, label %succeed, label %fail
succeed:
  %t0 = call ptr @api(ptr %api, i64 160, ptr %args, i64 24, ptr %future, ptr null, ptr null)
  br label %done
fail: ; JAX looks for signals five times a second, so that it raises KeyboardInterrupt before this.
  %slept = call i32 @usleep(i32 400000)
  %error = call ptr @error(ptr %api, ptr @interrupted)
  %t1 = call ptr @api(ptr %api, i64 168, ptr %args, i64 32, ptr %future, ptr %error, ptr null)
  br label %done
done:
  ret void
}

; Ask for huge pages within outputs of 4 MB or more, as NumPy does: faults cost more than kernels.
define internal void @advise(ptr %outputs, ptr %sizes, i64 %count) {
entry:
  %advice = load i32, ptr @huge_pages
  br label %test
test:
  %i = phi i64 [-1, %entry], [%own, %measure], [%own, %ask]
  %own = add i64 %i, 1
  %is_left = icmp slt i64 %own, %count
  br i1 %is_left, label %measure, label %done
measure:
  %size_at = getelementptr i64, ptr %sizes, i64 %own
  %size = load i64, ptr %size_at
  %is_large = icmp sge i64 %size, 4194304
  br i1 %is_large, label %ask, label %test
ask:
  %data_at = getelementptr i64, ptr %outputs, i64 %own
  %data = load i64, ptr %data_at
  %past = add i64 %data, 65535
  %page = and i64 %past, -65536
  %start = inttoptr i64 %page to ptr
  %length = sub i64 %size, 131072
  %t0 = call i32 @madvise(ptr %start, i64 %length, i32 %advice)
  br label %test
done:
  ret void
}

define ptr @execute_on_cpu(ptr %frame) {
entry:
  %args = alloca [6 x i64]
  %threads = alloca i64
  %is_query = call i1 @answer_query(ptr %frame)
  br i1 %is_query, label %done, label %prepare
prepare:
  %api = call ptr @at(ptr %frame, i64 16)
  %context = call ptr @at(ptr %frame, i64 24)
  %no_state = call ptr @find_kernel(ptr %frame, ptr %args, ptr @cpu_type_id)
  %has_state = icmp eq ptr %no_state, null
  br i1 %has_state, label %pack, label %refuse
refuse:
  ret ptr %no_state
pack:
  %loaded_at = call ptr @at(ptr %args, i64 40)
  %loaded = load %Loaded, ptr %loaded_at
  %width = extractvalue %Loaded %loaded, 2
  %count = extractvalue %Loaded %loaded, 3
  %sizes = extractvalue %Loaded %loaded, 4
  %counts = call { i64, i64 } @count_buffers(ptr %frame)
  %n_inputs = extractvalue { i64, i64 } %counts, 0
  %n_buffers = extractvalue { i64, i64 } %counts, 1
  %n_outputs = sub i64 %n_buffers, %n_inputs
  %n_words = add i64 %n_buffers, 8
  %job = call ptr @calloc(i64 %n_words, i64 8)
  %buffers = getelementptr %Job, ptr %job, i64 0, i32 8
  call void @list_buffers(ptr %frame, ptr %buffers)
  %outputs = getelementptr ptr, ptr %buffers, i64 %n_inputs
  call void @advise(ptr %outputs, ptr %sizes, i64 %n_outputs)

  store i64 1, ptr %threads
  %no_pool = call ptr @api(ptr %api, i64 144, ptr %args, i64 32, ptr %context, ptr %threads, ptr null)
  %has_pool = icmp eq ptr %no_pool, null
  br i1 %has_pool, label %share, label %alone
alone:
  %destroy = call ptr @api(ptr %api, i64 64, ptr %args, i64 24, ptr %no_pool, ptr null, ptr null)
  br label %share
share: ; A thread claims about a 32nd of its share at a time.
  %n_threads = load i64, ptr %threads
  %last = sub i64 %count, 1
  %last_vector = udiv i64 %last, %width
  %n_vectors = add i64 %last_vector, 1
  %n_tasks = call i64 @llvm.smin.i64(i64 %n_threads, i64 %n_vectors)
  %n_claims = mul i64 %n_tasks, 32
  %fewer = udiv i64 %last_vector, %n_claims
  %vectors = add i64 %fewer, 1
  %claim = mul i64 %vectors, %width
  %seen = call i32 @watch_signals()
  %created = call ptr @api(ptr %api, i64 152, ptr %args, i64 24, ptr null, ptr null, ptr null)
  %future = call ptr @at(ptr %args, i64 16)
  %future_at = getelementptr i8, ptr %frame, i64 168
  store ptr %future, ptr %future_at
  %t0 = insertvalue %Job zeroinitializer, ptr %api, 0
  %t1 = insertvalue %Job %t0, ptr %future, 1
  %t2 = insertvalue %Job %t1, ptr %loaded_at, 2
  %t3 = insertvalue %Job %t2, i64 %claim, 4
  %t4 = insertvalue %Job %t3, i64 %n_tasks, 5
  %t5 = insertvalue %Job %t4, i32 %seen, 7
  store %Job %t5, ptr %job
  br label %test
test:
  %started = phi i64 [1, %share], [%more, %spawn]
  %is_left = icmp slt i64 %started, %n_tasks
  br i1 %is_left, label %spawn, label %join
spawn:
  %scheduled = call ptr @api(ptr %api, i64 136, ptr %args, i64 40, ptr %context, ptr @task, ptr %job)
  %more = add i64 %started, 1
  br label %test
join:
  call void @task(ptr %job)
  br label %done
done:
  ret ptr null
}

; The handler that launches a kernel on XLA's stream. It is compiled together with runtime.ll.

; Python sets these. The functions are the CUDA driver's.
@cuda_type_id = global i64 0
@cuGetErrorName = global ptr null
@cuLaunchKernel = global ptr null
@cuMemHostGetDevicePointer_v2 = global ptr null
@cuMemHostRegister_v2 = global ptr null
@cuStreamSynchronize = global ptr null
@unknown = private constant [29 x i8] c"an unknown error of the card\00"

; Return where a kernel can count SIGINTs, or null if this device cannot map the host's memory.
define internal ptr @signals_on_device() {
  %found = alloca ptr
  %signals = load ptr, ptr @signals
  %find = load ptr, ptr @cuMemHostGetDevicePointer_v2
  %first = call i32 %find(ptr %found, ptr %signals, i32 0)
  %is_mapped = icmp eq i32 %first, 0
  br i1 %is_mapped, label %done, label %map
map:
  %register = load ptr, ptr @cuMemHostRegister_v2
  %ignored = call i32 %register(ptr %signals, i64 4096, i32 3) ; portable, and mapped
  %second = call i32 %find(ptr %found, ptr %signals, i32 0)
  %is_mapped_now = icmp eq i32 %second, 0
  br i1 %is_mapped_now, label %done, label %fail
fail:
  ret ptr null
done:
  %address = load ptr, ptr %found
  ret ptr %address
}

; Launch a kernel and wait for it, since only then is it known whether Ctrl-C cut it short.
; `values` has three free words before the buffers, and as many words again after them.
; Return the text of an error, or null.
define ptr @launch(ptr %loaded_at, ptr %stream, ptr %values, i64 %n_values) {
entry:
  %name = alloca ptr
  %loaded = load %Loaded, ptr %loaded_at
  %kernel = extractvalue %Loaded %loaded, 1
  %threads64 = extractvalue %Loaded %loaded, 2
  %count64 = extractvalue %Loaded %loaded, 3
  %threads = trunc i64 %threads64 to i32
  %count = trunc i64 %count64 to i32
  %last = sub i32 %count, 1
  %last_block = udiv i32 %last, %threads
  %blocks = add i32 %last_block, 1
  store i32 %count, ptr %values
  %seen_at = getelementptr i64, ptr %values, i64 1
  %signals_at = getelementptr i64, ptr %values, i64 2
  %on_device = call ptr @signals_on_device()
  store ptr %on_device, ptr %signals_at
  %params = getelementptr i64, ptr %values, i64 %n_values
  br label %point
point:
  %i = phi i64 [0, %entry], [%following, %point]
  %value = getelementptr i64, ptr %values, i64 %i
  %param = getelementptr i64, ptr %params, i64 %i
  store ptr %value, ptr %param
  %following = add i64 %i, 1
  %is_left = icmp slt i64 %following, %n_values
  br i1 %is_left, label %point, label %run
run:
  %seen = call i32 @watch_signals()
  store i32 %seen, ptr %seen_at
  %launch = load ptr, ptr @cuLaunchKernel
  %refused = call i32 %launch(ptr %kernel, i32 %blocks, i32 1, i32 1, i32 %threads, i32 1, i32 1, i32 0, ptr %stream, ptr %params, ptr null)
  %is_running = icmp eq i32 %refused, 0
  br i1 %is_running, label %wait, label %fail
wait:
  %synchronize = load ptr, ptr @cuStreamSynchronize
  %failed = call i32 %synchronize(ptr %stream)
  %has_ended = icmp eq i32 %failed, 0
  br i1 %has_ended, label %check, label %fail
check:
  %now = call i32 @watch_signals()
  %is_whole = icmp eq i32 %now, %seen
  br i1 %is_whole, label %done, label %ask
ask: ; A user's own handler may want the work to go on. A kernel is pure, so it can begin again.
  %should_stop = load ptr, ptr @should_stop
  %answer = call i32 %should_stop()
  %goes_on = icmp eq i32 %answer, 0
  br i1 %goes_on, label %run, label %stop
stop:
  ret ptr @interrupted
fail:
  %code = phi i32 [%refused, %run], [%failed, %wait]
  %get_name = load ptr, ptr @cuGetErrorName
  %unnamed = call i32 %get_name(i32 %code, ptr %name)
  %is_named = icmp eq i32 %unnamed, 0
  %text = load ptr, ptr %name
  %message = select i1 %is_named, ptr %text, ptr @unknown
  ret ptr %message
done:
  ret ptr null
}

define ptr @execute_on_cuda(ptr %frame) {
entry:
  %args = alloca [6 x i64]
  %is_query = call i1 @answer_query(ptr %frame)
  br i1 %is_query, label %done, label %prepare
prepare:
  %no_state = call ptr @find_kernel(ptr %frame, ptr %args, ptr @cuda_type_id)
  %has_state = icmp eq ptr %no_state, null
  br i1 %has_state, label %connect, label %refuse
connect:
  %loaded = call ptr @at(ptr %args, i64 40)
  %api = call ptr @at(ptr %frame, i64 16)
  %context = call ptr @at(ptr %frame, i64 24)
  %no_stream = call ptr @api(ptr %api, i64 80, ptr %args, i64 32, ptr %context, ptr null, ptr null)
  %has_stream = icmp eq ptr %no_stream, null
  br i1 %has_stream, label %run, label %refuse
refuse:
  %refusal = phi ptr [%no_state, %prepare], [%no_stream, %connect]
  ret ptr %refusal
run:
  %stream = call ptr @at(ptr %args, i64 24)
  %counts = call { i64, i64 } @count_buffers(ptr %frame)
  %n_buffers = extractvalue { i64, i64 } %counts, 1
  %n_values = add i64 %n_buffers, 3
  %values = call ptr @calloc(i64 %n_values, i64 16)
  %buffers = getelementptr i64, ptr %values, i64 3
  call void @list_buffers(ptr %frame, ptr %buffers)
  %message = call ptr @launch(ptr %loaded, ptr %stream, ptr %values, i64 %n_values)
  call void @free(ptr %values)
  %is_whole = icmp eq ptr %message, null
  br i1 %is_whole, label %done, label %fail
fail:
  %error = call ptr @error(ptr %api, ptr %message)
  ret ptr %error
done:
  ret ptr null
}

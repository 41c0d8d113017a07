; What the handlers of a CPU and of a GPU share: XLA's API, and the hook by which kernels see Ctrl-C.
; Offsets into XLA's structures are those of xla/ffi/api/c_api.h, version 0.3.

; As `Loaded` in xla_ffi.py: is_dead, kernel, width, count, bytes of each output.
%Loaded = type { i64, ptr, i64, i64, ptr }

declare ptr @calloc(i64, i64)
declare void @free(ptr)

; Python sets these. `signals` points to the count of SIGINTs.
@signals = global ptr null
@locate = global ptr null
@get_handler = global ptr null
@set_handler = global ptr null
@should_stop = global ptr null

@pythons_handler = internal global ptr null
@interrupted = private constant [22 x i8] c"interrupted by Ctrl-C\00"

define internal ptr @at(ptr %base, i64 %offset) {
  %place = getelementptr i8, ptr %base, i64 %offset
  %value = load ptr, ptr %place
  ret ptr %value
}

; Call a function of the API with a structure of this size and these fields. Return its error.
define internal ptr @api(ptr %api, i64 %entry, ptr %args, i64 %size, ptr %a, ptr %b, ptr %c) {
  %t0 = insertvalue { i64, ptr, ptr, ptr, ptr, ptr } zeroinitializer, i64 %size, 0
  %t1 = insertvalue { i64, ptr, ptr, ptr, ptr, ptr } %t0, ptr %a, 2
  %t2 = insertvalue { i64, ptr, ptr, ptr, ptr, ptr } %t1, ptr %b, 3
  %t3 = insertvalue { i64, ptr, ptr, ptr, ptr, ptr } %t2, ptr %c, 4
  store { i64, ptr, ptr, ptr, ptr, ptr } %t3, ptr %args
  %function = call ptr @at(ptr %api, i64 %entry)
  %error = call ptr %function(ptr %args)
  ret ptr %error
}

define internal ptr @error(ptr %api, ptr %message) {
  %args = alloca [6 x i64]
  %error = call ptr @api(ptr %api, i64 48, ptr %args, i64 28, ptr %message, ptr inttoptr (i64 10 to ptr), ptr null)
  ret ptr %error
}

; Answer XLA if a call only asks for the handler's version, and tell whether it did.
define internal i1 @answer_query(ptr %frame) {
  %extension = call ptr @at(ptr %frame, i64 8)
  %is_query = icmp ne ptr %extension, null
  br i1 %is_query, label %describe, label %done
describe:
  %metadata = call ptr @at(ptr %extension, i64 24)
  %version = getelementptr i8, ptr %metadata, i64 24
  store { i32, i32, i32 } { i32 0, i32 3, i32 0 }, ptr %version
  br label %done
done:
  ret i1 %is_query
}

; Put the loaded kernel in the last word of `args`, or return an error.
define internal ptr @find_kernel(ptr %frame, ptr %args, ptr %type_id) {
  %api = call ptr @at(ptr %frame, i64 16)
  %context = call ptr @at(ptr %frame, i64 24)
  %error = call ptr @api(ptr %api, i64 112, ptr %args, i64 48, ptr %context, ptr null, ptr %type_id)
  ret ptr %error
}

; XLA calls this when an executable dies, on any thread, and even after Python has ended.
define void @retire(ptr %loaded) {
  store atomic i64 1, ptr %loaded release, align 8
  ret void
}

define internal void @on_signal(i32 %number) {
  %signals = load ptr, ptr @signals
  %before = atomicrmw add ptr %signals, i32 1 monotonic
  %handler = load ptr, ptr @pythons_handler
  call void %handler(i32 %number)
  ret void
}

; Return the start of the library that holds an address, or null.
define internal ptr @library_of(ptr %address) {
  %about = alloca [4 x ptr]
  store [4 x ptr] zeroinitializer, ptr %about
  %dladdr = load ptr, ptr @locate
  %found = call i32 %dladdr(ptr %address, ptr %about)
  %start = call ptr @at(ptr %about, i64 8)
  ret ptr %start
}

; Count SIGINTs on their way to Python's handler, and leave any other alone. Return the count.
define internal i32 @watch_signals() {
  %get = load ptr, ptr @get_handler
  %current = call ptr %get(i32 2)
  %is_ours = icmp eq ptr %current, @on_signal
  br i1 %is_ours, label %done, label %identify
identify:
  %its = call ptr @library_of(ptr %current)
  %pythons = call ptr @library_of(ptr %get)
  %is_pythons = icmp eq ptr %its, %pythons
  br i1 %is_pythons, label %hook, label %done
hook:
  store ptr %current, ptr @pythons_handler
  %set = load ptr, ptr @set_handler
  %old = call ptr %set(i32 2, ptr @on_signal)
  br label %done
done:
  %signals = load ptr, ptr @signals
  %count = load volatile i32, ptr %signals
  ret i32 %count
}

; Copy the pointers to the data of so many of XLA's buffers.
define internal void @unpack(ptr %into, ptr %buffers, i64 %count) {
entry:
  br label %test
test:
  %i = phi i64 [0, %entry], [%following, %copy]
  %is_left = icmp slt i64 %i, %count
  br i1 %is_left, label %copy, label %done
copy:
  %offset = mul i64 %i, 8
  %buffer = call ptr @at(ptr %buffers, i64 %offset)
  %data = call ptr @at(ptr %buffer, i64 24)
  %place = getelementptr ptr, ptr %into, i64 %i
  store ptr %data, ptr %place
  %following = add i64 %i, 1
  br label %test
done:
  ret void
}

; Return the number of inputs, and of all buffers.
define internal { i64, i64 } @count_buffers(ptr %frame) {
  %inputs_at = getelementptr i8, ptr %frame, i64 56
  %inputs = load i64, ptr %inputs_at
  %outputs_at = getelementptr i8, ptr %frame, i64 96
  %outputs = load i64, ptr %outputs_at
  %all = add i64 %inputs, %outputs
  %first = insertvalue { i64, i64 } poison, i64 %inputs, 0
  %both = insertvalue { i64, i64 } %first, i64 %all, 1
  ret { i64, i64 } %both
}

; List the data of a call's inputs, and then of its outputs.
define internal void @list_buffers(ptr %frame, ptr %into) {
  %counts = call { i64, i64 } @count_buffers(ptr %frame)
  %n_inputs = extractvalue { i64, i64 } %counts, 0
  %n_buffers = extractvalue { i64, i64 } %counts, 1
  %n_outputs = sub i64 %n_buffers, %n_inputs
  %inputs = call ptr @at(ptr %frame, i64 72)
  call void @unpack(ptr %into, ptr %inputs, i64 %n_inputs)
  %after = getelementptr ptr, ptr %into, i64 %n_inputs
  %outputs = call ptr @at(ptr %frame, i64 112)
  call void @unpack(ptr %after, ptr %outputs, i64 %n_outputs)
  ret void
}

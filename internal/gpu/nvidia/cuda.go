package nvidia

// #cgo LDFLAGS: -ldl
// #include <stdlib.h>
// #include "cuda.h"
import "C"

import (
	"fmt"
	"time"
	"unsafe"

	"yoq/internal/gpu"
)

// TimeCopies copies size bytes from one GPU to another so many times, and checks what arrives.
// Unless direct is true, the driver has passed them through the host's memory.
func (r Root) TimeCopies(from, to gpu.Device, size int64, times int) (took time.Duration, direct bool, _ error) {
	library, source, target := C.CString(r.library("libcuda.so.1")), C.CString(from.BusID), C.CString(to.BusID)
	defer C.free(unsafe.Pointer(library))
	defer C.free(unsafe.Pointer(source))
	defer C.free(unsafe.Pointer(target))
	result := C.time_copies(library, source, target, C.size_t(size), C.int(times))
	if failure := C.GoString(&result.failure[0]); failure != "" {
		return 0, false, fmt.Errorf("copy from GPU %s to %s: %s", from.ID(), to.ID(), failure)
	}
	return time.Duration(result.nanoseconds), result.direct != 0, nil
}

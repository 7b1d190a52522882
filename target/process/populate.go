package process

import (
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/native"
)

// populate allocates the buffer and enters it in the program's page tables, so that no hit faults.
// The program may run meanwhile, but no probe has been added.
func (r *run) populate() error {
	if r.file < 0 {
		return nil
	}
	b := r.buffer
	for _, part := range [][2]int{{0, b.WritersOffset}, {b.WriterOffset(muteWriter), b.Total}} {
		err := error(unix.EINTR)
		for err == unix.EINTR { //nolint:errorlint // a bare errno
			err = unix.Fallocate(r.file, 0, int64(part[0]), int64(part[1]-part[0]))
		}
		if err != nil {
			return errBufferSize(b.Size, err)
		}
		r.touch(r.populator, part[0]+pageSize-1, part[1])
	}
	r.warm(b.WriterOffset(muteWriter), b.Total)
	return nil
}

// touch has the program write a zero at an offset in the buffer, and at the same place in each later page up to end.
func (r *run) touch(tid, offset, end int) {
	const batch = 1024
	var zeros [batch]byte
	for offset < end {
		var places []unix.RemoteIovec
		for ; offset < end && len(places) < batch; offset += pageSize {
			places = append(places, unix.RemoteIovec{Base: uintptr(r.buffer.Base) + uintptr(offset), Len: 1})
		}
		_, _ = unix.ProcessVMWritev(tid, []unix.Iovec{{Base: &zeros[0], Len: uint64(len(places))}}, places, 0)
	}
}

// warm has a thread of the program read each page of a part of the buffer. A hypervisor that shadows
// page tables learns of a page only then, and takes microseconds. The thread does that in short turns.
func (r *run) warm(offset, end int) {
	const turn = time.Millisecond
	for size := 128 * pageSize; offset < end; {
		start, held := time.Now(), false
		err := r.whileActive(func() error {
			if held = !slices.ContainsFunc(r.d.live(r.space.holds), func(t *thread) bool { return t.action != nil }); held {
				size = end
			}
			r.d.halt(func(t *thread) bool { return t.tid == r.populator })
			return r.space.inject(func(in injector) error {
				return in.readPages(r.buffer.Base+uint64(offset), r.buffer.Base+uint64(min(offset+size, end)))
			})
		})
		if offset += size; err != nil || held {
			return // after an error, hits may be slower
		}
		if took := time.Since(start); took < turn {
			size *= 2
		}
		time.Sleep(turn)
	}
}

func (in injector) readPages(from, to uint64) error {
	code, err := in.call(unix.SYS_MMAP, 0, pageSize, unix.PROT_READ|unix.PROT_EXEC, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS, errnoWord(-1), 0)
	if err != nil {
		return err
	}
	defer func() { _, _ = in.call(unix.SYS_MUNMAP, code, pageSize) }()
	if err = in.t.space().memory.write(code, native.PageReader(pageSize)); err == nil {
		_, err = in.callAt(code, unix.SYS_GETPID, from, to)
	}
	return err
}

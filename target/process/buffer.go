package process

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/frames"
)

const (
	bufferName = "tpserver"
	// maxWriters bounds the threads that record at once. A block takes memory only once it is used.
	maxWriters = 1 << 14
	// muteWriter is a block without the magic number, for threads that must not record.
	muteWriter = maxWriters - 1

	// Offsets in a writer's block: the thread's signal mask as last seen, and that word's own address.
	maskOffset     = frames.WriterPrivate
	maskAddrOffset = maskOffset + 8
	// exitLimitOffset is for native.ExitHook.
	exitLimitOffset = maskOffset + 16
)

// possibleCPUs returns one more than the highest number that a processor can have.
func possibleCPUs() int {
	text, _ := os.ReadFile("/sys/devices/system/cpu/possible")
	list := strings.TrimSpace(string(text))
	highest, err := strconv.Atoi(list[strings.LastIndexAny(list, "-,")+1:])
	if err != nil {
		return frames.CPUMask + 1
	}
	return highest + 1
}

// share maps a new memory file into the halted program, and returns the server's descriptor for it.
func (s *space) share(size int) (fd int, base uint64, err error) {
	fd = -1
	err = s.inject(func(in injector) error {
		var theirs uint64
		err := in.withBytes([]byte(bufferName+"\x00"), func(name uint64) (err error) {
			theirs, err = in.call(unix.SYS_MEMFD_CREATE, name, unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
			return err
		})
		if err != nil {
			return err
		}
		defer func() { _, _ = in.call(unix.SYS_CLOSE, theirs) }()
		if fd, err = unix.Open(procPath(in.t.id(), fmt.Sprint("fd/", theirs)), unix.O_RDWR|unix.O_CLOEXEC, 0); err != nil {
			return err
		}
		if err := unix.Ftruncate(fd, int64(size)); err != nil {
			return err
		}
		// If the program could shrink the file, the server would get SIGBUS.
		if _, err := unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_SEAL); err != nil {
			return err
		}
		if base, err = in.call(unix.SYS_MMAP, 0, uint64(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED, theirs, 0); err == nil {
			s.mapped = append(s.mapped, extent{base, uint64(size)})
			_, _ = in.call(unix.SYS_MADVISE, base, uint64(size), unix.MADV_DONTDUMP)
		}
		return err
	})
	if err != nil && fd >= 0 {
		_ = unix.Close(fd)
		fd = -1
	}
	return fd, base, err
}

// openBuffer makes the run's buffer: shared with the program if possible, else for the interpreter alone.
func (r *run) openBuffer(layout frames.Layout) (err error) {
	flags := unix.MAP_SHARED
	if r.file, layout.Base, err = r.space.share(layout.Total); err != nil {
		r.noCode, flags = "code cannot be injected: "+err.Error(), unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE
	}
	if r.memory, err = unix.Mmap(r.file, 0, layout.Total, unix.PROT_READ|unix.PROT_WRITE, flags); err != nil {
		return errBufferSize(layout.Size, err)
	}
	layout.Lease = uint32(r.d.tid)
	r.buffer = frames.NewBuffer(r.memory, layout)
	r.buffer.Nanoseconds = func(ticks uint64) int64 { return int64(r.env.Clock.At(ticks)) }
	r.buffer.Original = r.edited.hide
	r.env.Layout = &r.buffer.Layout
	r.d.lease.hold(r.memory[frames.GateOffset:])
	return nil
}

func errBufferSize(size int, err error) error {
	return fmt.Errorf("cannot get memory for a buffer of %d bytes: %w; lower trace-buffer-size", size, err)
}

// tracing is a thread's part in a run.
type tracing struct {
	// gs is the address of the thread's block, which the program sees as a base of 0.
	gs uint64
	// block is its number. writer is valid if writes is set.
	block  int
	writer frames.Writer
	writes bool

	series []series
	// returns has the innermost last. chasing says that the thread is stepped for their sake.
	returns []pendingReturn
	chasing bool

	// exposed says that the server has unblocked the synchronous signals, and borrowed that it makes system calls.
	exposed, borrowed bool
	// handled has the synchronous signals that the thread has been given.
	handled uint64
}

// joinRun gives a settled thread a block, if there is a run.
func (t *thread) joinRun() {
	r := t.space().run
	if r == nil {
		return
	}
	t.block = muteWriter
	if t.process == r.owner {
		t.block = r.takeBlock()
	}
	offset := r.buffer.WriterOffset(t.block)
	if t.writes = t.block != muteWriter; t.writes {
		t.writer = r.buffer.NewWriter(t.block, t.tid)
		r.buffer.Word(offset + maskAddrOffset).Store(r.buffer.Base + uint64(offset+maskOffset))
		t.sampleMask()
	}
	if r.noCode == "" {
		t.gs = r.buffer.Base + uint64(offset)
		r.touch(t.tid, offset+frames.WriterVariables-1, offset+frames.WriterSize)
		t.flush()
	}
}

func (r *run) takeBlock() int {
	if n := len(r.freeBlocks); n > 0 {
		block := r.freeBlocks[n-1]
		r.freeBlocks = r.freeBlocks[:n-1]
		return block
	}
	block := r.usedBlocks
	r.usedBlocks = min(block+1, muteWriter)
	return block
}

func (t *thread) leaveRun() {
	if r := t.space().run; r != nil && t.writes {
		r.freeBlocks = append(r.freeBlocks, t.block)
		r.buffer.Word(t.writer.Offset() + frames.WriterBusy).Store(0) // it may have been killed in a hit
	}
	t.gs, t.writes, t.series, t.returns, t.chasing = 0, false, nil, nil, false
}

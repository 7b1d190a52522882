package process

import (
	"math"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// Some system calls fail with EINTR after a mere stop, or a signal that a traced program ignores;
// see signal(7). The server has them start again, which also starts their timeout again. So that a
// series of stops cannot put that off for ever, it follows such a call until it returns.

// A timeout says how a system call limits its wait.
type timeout struct {
	// argument counts from 0. It points to a timespec, unless it is in milliseconds.
	argument     int
	milliseconds bool
	// result is what the call returns when the time is over.
	result int64
}

var timeouts = map[uint64]timeout{
	unix.SYS_EPOLL_WAIT:      {3, true, 0},
	unix.SYS_EPOLL_PWAIT:     {3, true, 0},
	unix.SYS_EPOLL_PWAIT2:    {3, false, 0},
	unix.SYS_IO_GETEVENTS:    {4, false, 0},
	unix.SYS_RT_SIGTIMEDWAIT: {2, false, -int64(unix.EAGAIN)},
	unix.SYS_SEMTIMEDOP:      {3, false, -int64(unix.EAGAIN)},
}

// untimed has the other such calls. A socket's timeout is not among their arguments.
var untimed = []uint64{
	unix.SYS_SEMOP, unix.SYS_IO_URING_ENTER,
	unix.SYS_READ, unix.SYS_READV, unix.SYS_RECVFROM, unix.SYS_RECVMSG, unix.SYS_RECVMMSG,
	unix.SYS_WRITE, unix.SYS_WRITEV, unix.SYS_SENDTO, unix.SYS_SENDMSG, unix.SYS_SENDMMSG,
	unix.SYS_ACCEPT, unix.SYS_ACCEPT4, unix.SYS_CONNECT,
}

// A timedWait is a call that has been started again. The zero value is none.
type timedWait struct {
	call, sp uint64
	deadline time.Time
}

func (w *timedWait) active() bool { return !w.deadline.IsZero() }

func (w *timedWait) is(regs *unix.PtraceRegs) bool {
	return w.active() && w.call == regs.Orig_rax && w.sp == regs.Rsp
}

func interrupted(regs *unix.PtraceRegs) bool { return int64(regs.Rax) == -int64(unix.EINTR) }

// keepWaiting has an interrupted system call start again, unless a signal handler runs or its time is over.
func (t *thread) keepWaiting() {
	regs := t.raw
	limit, timed := timeouts[regs.Orig_rax]
	if !interrupted(&regs) || !timed && !slices.Contains(untimed, regs.Orig_rax) {
		return
	}
	regs.Rax = errnoWord(restartNoHandler)
	switch {
	case !timed:
	case !t.wait.is(&regs):
		if d, ok := t.duration(limit); ok {
			t.wait = timedWait{regs.Orig_rax, regs.Rsp, time.Now().Add(d)}
		}
	case time.Now().After(t.wait.deadline):
		regs.Rax, t.wait = errnoWord(limit.result), timedWait{}
	}
	t.store(regs)
}

// duration reads the timeout of the thread's call, and reports false if it waits for ever.
func (t *thread) duration(limit timeout) (time.Duration, bool) {
	value := []uint64{t.raw.Rdi, t.raw.Rsi, t.raw.Rdx, t.raw.R10, t.raw.R8}[limit.argument]
	if limit.milliseconds {
		return time.Duration(int32(value)) * time.Millisecond, int32(value) >= 0
	}
	seconds, ok := t.space().memory.word(value)
	nanoseconds, _ := t.space().memory.word(value + 8)
	return time.Duration(seconds)*time.Second + time.Duration(nanoseconds), ok && seconds < math.MaxInt32
}

// followWait handles a system call stop, and reports whether it has sent the thread on.
func (t *thread) followWait() bool {
	switch same := t.wait.is(&t.raw); {
	case same && t.inCall:
	case same && interrupted(&t.raw):
		// Linux restarts a call only on the way out of another kind of stop.
		_ = ptrace(unix.PTRACE_INTERRUPT, t.tid, 0, 0)
		t.run(unix.PTRACE_CONT, 0)
		return true
	default:
		t.wait = timedWait{}
	}
	return false
}

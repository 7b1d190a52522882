package process

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	saNoChildStop = 0x1
	saRestart     = 0x10000000
	saResetHand   = 0x80000000

	// debugRegisters is the offset of u_debugreg in struct user.
	debugRegisters = 848
)

func errnoOf(errno unix.Errno) error {
	if errno == 0 {
		return nil
	}
	return errno
}

// ptrace makes a request that takes no pointer. None of them blocks, so the scheduler is not told.
func ptrace(request, tid int, addr, data uintptr) error {
	_, _, errno := unix.RawSyscall6(unix.SYS_PTRACE, uintptr(request), uintptr(tid), addr, data, 0, 0)
	return errnoOf(errno)
}

func ptraceWith[T any](request, tid int, addr uintptr, data *T) error {
	_, _, errno := unix.RawSyscall6(unix.SYS_PTRACE, uintptr(request), uintptr(tid), addr, uintptr(unsafe.Pointer(data)), 0, 0)
	return errnoOf(errno)
}

// ptraceRegset reads or writes a register set, and returns the part of buf that it used.
func ptraceRegset(request, tid, set int, buf []byte) ([]byte, error) {
	vector := unix.Iovec{Base: &buf[0], Len: uint64(len(buf))}
	err := ptraceWith(request, tid, uintptr(set), &vector)
	return buf[:vector.Len], err
}

// peekSignals returns the first signals that are queued for one thread alone.
func peekSignals(tid int) []siginfo {
	var queue [32]siginfo
	args := struct {
		offset       uint64
		flags, count uint32
	}{count: uint32(len(queue))}
	n, _, errno := unix.RawSyscall6(unix.SYS_PTRACE, unix.PTRACE_PEEKSIGINFO, uintptr(tid),
		uintptr(unsafe.Pointer(&args)), uintptr(unsafe.Pointer(&queue)), 0, 0)
	if errno != 0 {
		return nil
	}
	return queue[:n]
}

// queueSignal sends a signal with its details. Linux allows that only for those of sigqueue and timers.
func queueSignal(pid, tid int, info *siginfo) error {
	_, _, errno := unix.RawSyscall6(unix.SYS_RT_TGSIGQUEUEINFO, uintptr(pid), uintptr(tid),
		uintptr(info.signal()), uintptr(unsafe.Pointer(info)), 0, 0)
	return errnoOf(errno)
}

func yield() { _, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }

// sigaction is the kernel's struct sigaction.
type sigaction struct{ handler, flags, restorer, mask uint64 }

const sigactionSize = 32

// changeSignalFlags alters the flags with which the Go runtime installed its handler.
func changeSignalFlags(sig unix.Signal, set, unset uint64) {
	var action sigaction
	_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(sig), 0, uintptr(unsafe.Pointer(&action)), 8, 0, 0)
	action.flags = action.flags&^unset | set
	_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(sig), uintptr(unsafe.Pointer(&action)), 0, 8, 0, 0)
}

// robustList is the kernel's struct robust_list_head, with an empty list.
type robustList struct {
	next    *robustList
	offset  int64
	pending *byte
}

// hold makes Linux change the 32-bit word at the start of mem, if that holds the calling thread's
// id, when the thread dies. A nil mem ends that. The list must stay reachable meanwhile.
func (l *robustList) hold(mem []byte) {
	l.next, l.pending = l, unsafe.SliceData(mem)
	_, _, _ = unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, uintptr(unsafe.Pointer(l)), unsafe.Sizeof(*l), 0)
}

// personality sets the calling thread's personality, and returns the old one.
func personality(persona uintptr) uintptr {
	old, _, _ := unix.RawSyscall(unix.SYS_PERSONALITY, persona, 0, 0)
	return old
}

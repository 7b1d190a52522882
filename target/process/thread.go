package process

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/native"
	"github.com/tpserver/tpserver/target"
)

// stopKind is the sort of ptrace stop that a thread is in.
type stopKind uint8

const (
	// signalStop is the only kind from which a thread can be resumed with a signal.
	signalStop stopKind = iota
	// interruptStop is the only kind from which a thread can be left to job control.
	interruptStop
	syscallStop
	eventStop
)

// The errors with which Linux marks a system call that it may start again.
const (
	restartAlways    = -513
	restartNoHandler = -514
	restartFirst     = -516
	restartLast      = -512
)

// position identifies one execution of an instruction well enough to recognise a return to it.
type position struct{ pc, sp uint64 }

type thread struct {
	d       *debugger
	process *process
	tid     int
	serial  int

	// What Linux thinks.
	running bool
	// gone says that the thread has begun to exit, or was detached.
	gone bool
	stop stopKind
	// request is the one that last resumed the thread.
	request int
	// inCall says that the thread is between a system call's entry and its return.
	inCall       bool
	groupStopped bool
	raw          unix.PtraceRegs
	debug        debugSlots
	wait         timedWait

	// What the program would see, once settled.
	settled bool
	regs    unix.PtraceRegs
	// fired says that the probes at the PC have run, and passed that its breakpoint has let the thread go.
	fired, passed bool
	// passedAt is the raw PC from which the thread was resumed while passed.
	passedAt uint64
	// stepFrom is the instruction being stepped, and stepEnd an int3 of ours that ends the step.
	stepFrom, stepEnd uint64
	// interrupted has where signal handlers will return to probes that have fired.
	interrupted []position
	// left is a probe that had fired when GDB moved the thread away to call a function.
	left position

	// What GDB thinks. A thread with no action is held.
	action  *target.Action
	pending *occurrence
	last    occurrence
	// reported orders the threads by their last report.
	reported int
	listed   bool
	// child is a vfork child that the thread must wait for.
	child *process

	// arrived has signals that have not been looked at, due those to deliver, and requeued
	// those that were due and had to be sent again.
	arrived, due, requeued []siginfo

	tracing
}

func (d *debugger) addThread(p *process, tid int) *thread {
	d.serial++
	t := &thread{d: d, process: p, tid: tid, serial: d.serial, running: true}
	d.threads[tid] = t
	return t
}

func (t *thread) id() target.ThreadID { return target.ThreadID{PID: t.process.pid, TID: t.tid} }
func (t *thread) space() *space       { return t.process.space }
func (t *thread) position() position  { return position{t.regs.Rip, t.regs.Rsp} }

// retire notes that the thread will never run the program's code again.
func (t *thread) retire() {
	if !t.gone {
		t.gone, t.running, t.d.news = true, false, true
		t.dropPending()
		t.leaveRun()
	}
}

// enlist has the loop look at a stopped thread.
func (t *thread) enlist() {
	if !t.listed {
		t.listed = true
		t.d.ready = append(t.d.ready, t)
	}
}

// Calls on a stopped thread fail only if it has been killed. Its exit is then on its way, and
// nothing else about it matters. So errors are ignored here and throughout.

func (t *thread) store(regs unix.PtraceRegs) {
	if regs != t.raw {
		t.raw = regs
		_ = ptraceWith(unix.PTRACE_SETREGS, t.tid, 0, &t.raw)
	}
}

// jump moves a thread that is not settled.
func (t *thread) jump(pc uint64) {
	regs := t.raw
	regs.Rip = pc
	t.store(regs)
}

func (t *thread) mask() (mask uint64) {
	_ = ptraceWith(unix.PTRACE_GETSIGMASK, t.tid, 8, &mask)
	return mask
}

func (t *thread) setMask(mask uint64) { _ = ptraceWith(unix.PTRACE_SETSIGMASK, t.tid, 8, &mask) }

func (t *thread) siginfo() (info siginfo) {
	_ = ptraceWith(unix.PTRACE_GETSIGINFO, t.tid, 0, &info)
	return info
}

func (t *thread) eventMessage() (message uint64) {
	_ = ptraceWith(unix.PTRACE_GETEVENTMSG, t.tid, 0, &message)
	return message
}

// run resumes the thread from its raw registers.
func (t *thread) run(request int, sig unix.Signal) {
	t.passedAt = 0
	if t.passed {
		t.passedAt = t.raw.Rip
	}
	t.running, t.request, t.settled, t.fired, t.passed = true, request, false, false, false
	t.inCall = t.inCall && request == unix.PTRACE_SYSCALL
	t.space().mapsFresh = false
	_ = ptrace(request, t.tid, 0, uintptr(sig))
}

// runToStop resumes the thread and handles its next stop. It reports false if the thread died.
func (t *thread) runToStop(request int) bool {
	t.run(request, 0)
	for t.running {
		status, ok := t.d.awaitStop(t)
		if !ok {
			return false
		}
		t.stopped(status)
	}
	return !t.gone
}

// undisturbed runs f with every signal blocked but those that instructions raise.
// Those are unblocked, since Linux would otherwise reset their handlers.
func (t *thread) undisturbed(f func()) {
	mask, was := t.mask(), t.exposed
	t.setMask(^synchronous)
	t.exposed = true
	f()
	t.exposed = was
	t.setMask(mask)
	t.noteMask(mask)
}

func restarts(regs *unix.PtraceRegs) bool {
	return int64(regs.Orig_rax) >= 0 && int64(regs.Rax) >= restartFirst && int64(regs.Rax) <= restartLast
}

// inSyscall reports whether a settled thread has yet to finish the instruction before its PC.
func (t *thread) inSyscall() bool { return t.inCall || restarts(&t.regs) }

// settle takes a stopped thread out of any trampoline, as far as regs shows.
func (t *thread) settle() {
	if t.settled || t.gone {
		return
	}
	patcher := t.space().patcher
	point, whole := patcher.Resolve(t.raw.Rip)
	if place, inBody := patcher.Body(t.raw.Rip); !whole && inBody {
		t.jump(t.raw.Rip - place.Base + place.Twin)
		t.undisturbed(t.finishHit)
		return
	}
	if !whole {
		point.PC = t.raw.Rip
	}
	passed := t.passedAt == t.raw.Rip
	for i := range t.arrived {
		t.arrived[i].moveAddress(t.raw.Rip, point.PC)
	}
	t.settleAt(point)
	t.passed = passed && t.fired
}

// finishHit runs a twin to its end. A load there may wait for ever, as for a page that another
// halted thread would supply through userfaultfd. After a while it counts as a fault.
func (t *thread) finishHit() {
	const patience = time.Second
	for alive := true; alive && !t.settled; {
		start, stop := time.Now(), t.d.interruptAfter(t, patience)
		alive = t.runToStop(unix.PTRACE_CONT)
		if stop(); t.stop != interruptStop || t.settled || time.Since(start) < patience {
			continue
		}
		if place, ok := t.space().patcher.Body(t.raw.Rip); ok {
			if recovery, ok := place.Body.Faults[int(t.raw.Rip-place.Base)]; ok {
				t.jump(place.Base + uint64(recovery))
			}
		}
	}
}

// settleAt declares that the thread's raw registers stand for that point of the program.
func (t *thread) settleAt(point native.Point) {
	t.regs, t.settled, t.fired, t.passed = t.raw, true, point.Fired, false
	t.regs.Rip, t.regs.Rsp = point.PC, t.raw.Rsp+point.Pushed
	if point.AfterSyscall && t.raw.Rcx == t.raw.Rip {
		t.regs.Rcx = point.PC
	}
	if t.raw.Gs_base == t.gs {
		t.regs.Gs_base = 0
	}
	t.flush()
}

// flush gives Linux the registers from which a settled thread would go on correctly.
func (t *thread) flush() {
	t.flushAt(t.space().patcher.Physical(native.Point{PC: t.regs.Rip, Fired: t.fired, AfterSyscall: t.inSyscall()}))
}

func (t *thread) flushAt(pc uint64) {
	regs := t.regs
	if regs.Rip = pc; regs.Gs_base == 0 && regs.Gs == 0 {
		regs.Gs_base = t.gs
	}
	t.store(regs)
}

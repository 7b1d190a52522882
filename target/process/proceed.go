package process

import (
	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/native"
	"github.com/tpserver/tpserver/target"
)

// proceed sends a stopped thread on as GDB asked, unless it has something to report.
// Where that takes several steps, each enlists the thread again.
func (t *thread) proceed() {
	if t.gone || t.running || t.action == nil || t.child != nil {
		return
	}
	t.examineSignals()
	switch {
	case t.pending != nil:
		t.d.news = true
	case t.groupStopped && !t.process.overridden:
		t.listen()
	case len(t.due) > 0:
		t.deliver()
	case !t.settled && !t.stepping():
		t.resume(0)
	default:
		t.proceedSettled()
	}
}

func (t *thread) proceedSettled() {
	if t.settle(); t.gone {
		return
	}
	if !t.inSyscall() && (t.stepping() || t.fired) {
		t.fire()
		if t.meetBreakpoint(); t.pending != nil {
			return
		}
	}
	t.flush()
	if _, covered := t.space().breakAt[t.raw.Rip]; covered && t.fired {
		t.finishInstruction()
		return
	}
	if _, covered := t.space().breakAt[t.raw.Rip-syscallSize]; covered && restarts(&t.regs) {
		t.noteInterrupted(position{t.regs.Rip - syscallSize, t.regs.Rsp})
	}
	t.resume(0)
}

// stepping reports whether the thread must stop after each instruction.
func (t *thread) stepping() bool {
	return t.action != nil && t.action.Kind == target.Step || t.followed()
}

// resume lets the thread run from its raw registers.
func (t *thread) resume(sig unix.Signal) {
	t.loadDebug()
	request := unix.PTRACE_CONT
	switch {
	case t.stepping():
		request, t.stepFrom, t.wait = unix.PTRACE_SINGLESTEP, 0, timedWait{}
		if t.settled && !t.inSyscall() {
			t.stepFrom = t.regs.Rip
		}
		t.sampleMask()
	case t.watched().Syscalls || t.wait.active() || t.mayGainPrivilege():
		request = unix.PTRACE_SYSCALL
	}
	t.run(request, sig)
}

// listen leaves the thread stopped by job control, in a way that SIGCONT can end.
func (t *thread) listen() {
	if t.stop != interruptStop {
		_ = ptrace(unix.PTRACE_INTERRUPT, t.tid, 0, 0)
		t.run(unix.PTRACE_CONT, 0)
		return
	}
	t.run(unix.PTRACE_LISTEN, 0)
	t.request = unix.PTRACE_CONT
}

const syscallSize = 2

func (s *space) instructionAt(addr uint64) native.Instruction {
	var code [16]byte
	return native.Describe(code[:s.Read(addr, code[:])])
}

// finishInstruction runs the instruction of a settled thread whose probes have fired, and waits
// for that. A system call may block, so it is only entered.
func (t *thread) finishInstruction() {
	s, pc := t.space(), t.regs.Rip
	in := s.instructionAt(pc)
	t.flush()
	_, covered := s.breakAt[t.raw.Rip]
	if covered { // no other thread may slip past while the int3 is out
		s.halt()
		if t.gone {
			return
		}
		s.int3s.undo(s.memory, t.raw.Rip)
		defer func(at uint64) { _ = s.int3s.apply(s.memory, at, int3) }(t.raw.Rip)
	}

	request := unix.PTRACE_SINGLESTEP
	switch start, end, moved := s.patcher.Repeat(pc); {
	case in.Syscall:
		request = unix.PTRACE_SYSCALL
	case !in.Repeats || t.stepping():
	case moved:
		request, t.stepEnd = unix.PTRACE_CONT, end
		t.flushAt(start)
	case covered:
		var end edits
		if end.apply(s.memory, t.raw.Rip+uint64(in.Length), int3) == nil {
			request, t.stepEnd = unix.PTRACE_CONT, t.raw.Rip+uint64(in.Length)
			defer end.undoAll(s.memory)
		}
	}
	t.stepFrom = pc
	t.loadDebug()
	t.undisturbed(func() {
		for t.runToStop(request) && !t.settled && !t.inCall && !t.faulted() {
		}
	})
	t.stepEnd = 0
}

// faulted reports whether the last instruction raised a signal that is the program's.
func (t *thread) faulted() bool { return len(t.arrived) > 0 && t.arrived[len(t.arrived)-1].raised() }

// stepped handles the end of a single step.
func (t *thread) stepped() {
	if point, _ := t.space().patcher.Resolve(t.raw.Rip); point.Partial { // a moved call takes several steps
		t.run(unix.PTRACE_SINGLESTEP, 0)
		return
	}
	if t.settle(); t.gone {
		return
	}
	if t.stepFrom != 0 {
		t.tidyStep(t.space().instructionAt(t.stepFrom))
	}
	t.follow()
	if a := t.action; a != nil && a.Kind == target.Step && t.pending == nil && (t.regs.Rip < a.From || t.regs.Rip >= a.To) {
		if !t.inSyscall() {
			t.fire()
		}
		t.post(target.Event{Kind: target.Signalled, Signal: unix.SIGTRAP})
	}
}

func (t *thread) tidyStep(in native.Instruction) {
	const trapFlag = 1 // in the second byte of the flags
	switch {
	case in.Repeats && t.regs.Rip == t.stepFrom:
		t.fired, t.passed = true, true
		t.flush()
	case in.PushesFlags && t.regs.Eflags>>8&trapFlag == 0:
		var flags [1]byte
		if memory := t.space().memory; memory.read(t.regs.Rsp+1, flags[:]) == 1 {
			_ = memory.write(t.regs.Rsp+1, []byte{flags[0] &^ trapFlag})
		}
	}
}

package process

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/target"
)

const syscallTrap = unix.SIGTRAP | 0x80

func eventOf(status unix.WaitStatus) int { return int(status >> 16) }

// collect handles one result of wait4. The thread, if it lives, stays stopped.
func (d *debugger) collect(w waited) {
	t, event := d.threads[w.tid], eventOf(w.status)
	switch {
	case !w.status.Stopped():
		d.backlog = slices.DeleteFunc(d.backlog, func(old waited) bool { return old.tid == w.tid })
		delete(d.newborn, w.tid)
		if t != nil {
			d.reaped(t, w.status)
		}
	case event == unix.PTRACE_EVENT_EXIT:
		d.backlog = slices.DeleteFunc(d.backlog, func(old waited) bool { return old.tid == w.tid })
		if t != nil {
			t.retire()
		}
		_ = ptrace(unix.PTRACE_CONT, w.tid, 0, 0)
	case event == unix.PTRACE_EVENT_EXEC && d.processes[w.tid] != nil:
		d.execed(d.processes[w.tid])
	case t == nil:
		d.newborn[w.tid] = w.status
	default:
		t.stopped(w.status)
	}
}

// enter reads the state of a thread that has just stopped.
func (t *thread) enter(kind stopKind) {
	t.running, t.stop = false, kind
	_ = ptraceWith(unix.PTRACE_GETREGS, t.tid, 0, &t.raw)
	t.enlist()
}

func (t *thread) stopped(status unix.WaitStatus) {
	switch sig, event := status.StopSignal(), eventOf(status); {
	case event == unix.PTRACE_EVENT_STOP:
		t.enter(interruptStop)
		t.interruptedBy(sig)
	case event == unix.PTRACE_EVENT_VFORK_DONE:
		t.enter(eventStop)
		if t.inCall = true; t.watched().VForks {
			t.post(target.Event{Kind: target.VForkDone})
		}
	case event != 0:
		t.enter(eventStop)
		t.inCall = true
		t.cloned(int(t.eventMessage()))
	case sig == syscallTrap:
		t.enter(syscallStop)
		t.inCall = !t.inCall
		t.atSyscall()
	default:
		t.enter(signalStop)
		if info := t.siginfo(); !info.raised() || !t.trapped(&info) {
			t.keepWaiting()
			t.signalled(info)
		}
	}
}

// interruptedBy handles a stop that the server or job control asked for.
func (t *thread) interruptedBy(sig unix.Signal) {
	if t.groupStopped = sig != unix.SIGTRAP; !t.groupStopped {
		t.process.foundStopped, t.process.overridden = false, false
	}
	t.keepWaiting()
	// Such a stop overtakes the signal of an int3 or a fault, without which the PC makes no sense.
	for _, info := range peekSignals(t.tid) {
		if info.raised() && t.mask()&bit(info.signal()) == 0 {
			t.run(t.request, 0)
			return
		}
	}
}

func errnoWord(errno int64) uint64 { return uint64(errno) }

func (t *thread) atSyscall() {
	if _, ours := t.space().patcher.Body(t.raw.Rip); ours || t.borrowed || t.followWait() {
		return
	}
	if t.process.hidden {
		t.leaveBeforePrivilege()
		return
	}
	settings, number := t.watched(), int(t.raw.Orig_rax)
	if settings.Syscalls && (len(settings.SyscallNumbers) == 0 || slices.Contains(settings.SyscallNumbers, number)) {
		kind := target.SyscallReturn
		if t.inCall {
			kind = target.SyscallEntry
		}
		t.post(target.Event{Kind: kind, Code: number})
	}
}

// reaped handles the end of a thread. Linux reports the leader's last, as that of the process.
func (d *debugger) reaped(t *thread, status unix.WaitStatus) {
	p := t.process
	t.retire()
	delete(d.threads, t.tid)
	d.news = true
	last := t.tid == p.pid
	if d.threads[p.pid] == nil && !last { // the leader had exited before the attach
		last = true
		for _, other := range d.threads {
			last = last && other.process != p
		}
	}
	end := target.Event{Kind: target.ThreadExited, Thread: t.id(), Code: status.ExitStatus()}
	switch {
	case d.processes[p.pid] != p:
		return
	case last:
		d.forget(p, "the program exited")
		if end.Kind, end.Thread.TID = target.Exited, p.pid; status.Signaled() {
			end.Kind, end.Signal, end.Code = target.Terminated, status.Signal(), 0
		}
	case !t.watched().Threads && t.watched().ThreadOptions[t.tid]&target.ReportExit == 0:
		return
	}
	if !p.hidden && !p.quiet {
		d.ends = append(d.ends, end)
	}
}

// forget drops a process that has exited or is no longer traced.
func (d *debugger) forget(p *process, why string) {
	for tid, t := range d.threads {
		if t.process == p {
			t.retire()
			delete(d.threads, tid)
		}
	}
	delete(d.processes, p.pid)
	if p.attached && !p.hidden {
		guard.forget(p.pid)
	}
	d.adoptOrphans(p)
	d.leaveSpace(p, why)
}

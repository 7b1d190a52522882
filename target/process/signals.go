package process

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/target"
)

// harmless has the signals whose default action lets the program live.
const harmless uint64 = 1<<(unix.SIGCHLD-1) | 1<<(unix.SIGCONT-1) | 1<<(unix.SIGURG-1) | 1<<(unix.SIGWINCH-1) | stopSignals

const stopSignals uint64 = 1<<(unix.SIGSTOP-1) | 1<<(unix.SIGTSTP-1) | 1<<(unix.SIGTTIN-1) | 1<<(unix.SIGTTOU-1)

// signalled takes a signal that Linux was about to deliver.
func (t *thread) signalled(info siginfo) {
	if info.signal() == 0 {
		return
	}
	same := func(old siginfo) bool { return old.signal() == info.signal() }
	if i := slices.IndexFunc(t.requeued, same); i >= 0 && info.code() == sentByTkill {
		t.due = append(t.due, t.requeued[i])
		t.requeued = slices.Delete(t.requeued, i, i+1)
		return
	}
	t.arrived = append(t.arrived, info)
}

// examineSignals decides which of the signals that have arrived GDB must see first.
func (t *thread) examineSignals() {
	for len(t.arrived) > 0 && t.pending == nil {
		info := t.arrived[0]
		pass := t.watched().Pass.Has(info.signal()) && t.action.Kind != target.Step
		if info.raised() || !pass {
			if t.settle(); t.gone {
				return
			}
			info = t.arrived[0]
		}
		if t.arrived = t.arrived[1:]; pass {
			t.owe(info)
		} else {
			t.post(target.Event{Kind: target.Signalled, Signal: info.signal(), Incoming: true})
			t.pending.info = &info
		}
	}
}

// owe makes a signal due. One that an instruction raised goes first, as it does in Linux.
func (t *thread) owe(info siginfo) {
	if info.raised() {
		t.due = slices.Insert(t.due, 0, info)
	} else {
		t.due = append(t.due, info)
	}
}

// deliver resumes the thread with the first signal that is due.
func (t *thread) deliver() {
	info, s := t.due[0], t.space()
	sig := info.signal()
	if t.stop != signalStop || t.inCall {
		t.requeue()
		t.enlist()
		return
	}
	if (t.settled || s.patcher.Owns(t.raw.Rip)) && t.notices(sig) {
		if t.settle(); t.gone || t.pending != nil {
			return
		}
		// The handler returns to the instruction's own address, where the probes would fire again.
		if t.fired && !info.raised() && (s.probed(t.regs.Rip) || t.passed && s.breakpointAt(t.regs.Rip) != nil) {
			if t.action.Kind != target.Step && (t.passed || s.breakpointAt(t.regs.Rip) == nil) {
				t.finishInstruction()
				return
			}
			t.noteInterrupted(t.position())
		}
		if t.stop != signalStop {
			t.enlist()
			return
		}
		t.passed = false
		t.flushAt(t.regs.Rip)
	} else if t.settled {
		t.flush()
		if _, covered := s.breakAt[t.raw.Rip]; covered && t.fired {
			t.noteInterrupted(t.position())
		}
	}
	if stopSignals&bit(sig) != 0 {
		t.process.overridden = false
	}
	guarded := t.beforeDelivery(sig)
	if t.stop != signalStop || t.gone {
		t.enlist()
		return
	}
	if t.wait.active() && t.notices(sig) {
		t.wait = timedWait{}
	}
	t.due = t.due[1:]
	t.requeue()
	_ = ptraceWith(unix.PTRACE_SETSIGINFO, t.tid, 0, &info)
	if guarded { // it stops again as it enters the handler
		_ = ptrace(unix.PTRACE_INTERRUPT, t.tid, 0, 0)
		defer t.d.collectUntil(func() bool { return !t.running })
	}
	t.resume(sig)
}

// requeue sends the signals that are due again, because a thread takes only one at a time,
// and only where it had stopped for one.
func (t *thread) requeue() {
	for _, info := range t.due {
		if unix.Tgkill(t.process.pid, t.tid, info.signal()) == nil {
			t.requeued = append(t.requeued, info)
		}
	}
	t.due = nil
}

// notices reports whether the signal runs a handler or ends the program. Either shows the registers.
func (t *thread) notices(sig unix.Signal) bool {
	status := readStatus(t.id())
	return status.hex("SigCgt")&bit(sig) != 0 || (status.hex("SigIgn")|harmless)&bit(sig) == 0
}

func (t *thread) noteInterrupted(at position) {
	const deepest = 16 // handlers that never return leave theirs behind
	if n := len(t.interrupted); n == 0 || t.interrupted[n-1] != at {
		t.interrupted = append(t.interrupted[max(0, n+1-deepest):], at)
	}
}

// returnedToProbe reports whether a settled thread is back where a signal interrupted it.
func (t *thread) returnedToProbe() bool {
	i := slices.Index(t.interrupted, t.position())
	if i >= 0 {
		t.interrupted = t.interrupted[:i]
	}
	return i >= 0
}

// keepSignal makes a signal that GDB has not ruled on due, for GDB will not be asked again.
func (t *thread) keepSignal(o *occurrence) {
	if o.info != nil && !t.d.settings.Discard.Has(o.info.signal()) {
		t.owe(*o.info)
	}
	o.info = nil
}

func (d *debugger) SignalInfo(id target.ThreadID) (info []byte, err error) {
	err = d.withThread(id, func(t *thread) error {
		current := t.siginfo()
		if shown := t.last.shown(); shown != nil {
			current = *shown
		}
		info = current[:]
		return nil
	})
	return info, err
}

func (d *debugger) SetSignalInfo(id target.ThreadID, info []byte) error {
	return d.withThread(id, func(t *thread) error {
		t.last.written = new(siginfo)
		copy(t.last.written[:], info)
		return nil
	})
}

package process

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/target"
)

func (d *debugger) Configure(s target.Settings) {
	_ = d.do(func() error {
		d.settings, d.news = s, true
		return nil
	})
}

func (d *debugger) Interrupt() {
	_ = d.do(func() error {
		d.interrupting = true
		d.interrupt()
		return nil
	})
}

func (d *debugger) interrupt() {
	for _, t := range d.visible() {
		if t.action != nil && d.stopThread(t, unix.SIGINT) {
			return
		}
	}
}

// stopThread gives a resumed thread a reason to be reported. It reports false if the thread died.
func (d *debugger) stopThread(t *thread, sig unix.Signal) bool {
	d.halt(func(other *thread) bool { return other == t })
	if !t.gone && t.pending == nil {
		t.post(target.Event{Kind: target.Signalled, Signal: sig})
	}
	return !t.gone
}

func (d *debugger) Resume(actions []target.Action) error {
	return d.do(func() error {
		matched, unannounced := false, d.unannounced()
		for _, t := range d.visible() {
			i := slices.IndexFunc(actions, func(a target.Action) bool { return a.Threads.Matches(t.id()) })
			if i < 0 {
				continue
			}
			switch matched = true; {
			case actions[i].Kind == target.Halt:
				if t.action != nil {
					d.stopThread(t, 0)
				}
			case t.action == nil && !d.isQueued(t) && !slices.Contains(unannounced, t.id()):
				t.release(actions[i])
				t.process.overridden = t.process.foundStopped
				d.resumed, d.awaited = t, true
			}
		}
		if !matched && !d.exiting() {
			return fmt.Errorf("nothing to resume: %w", target.ErrGone)
		}
		if d.interrupting {
			d.interrupt()
		}
		d.awaited, d.news = d.awaited || !d.settings.NonStop, true
		return nil
	})
}

// exiting reports whether an exit has yet to be reported.
func (d *debugger) exiting() bool {
	for _, p := range d.processes {
		if len(d.threadsOf(p)) == 0 {
			return true
		}
	}
	return len(d.ends) > 0
}

// unannounced returns the threads whose fork or clone GDB has yet to hear of.
func (d *debugger) unannounced() (children []target.ThreadID) {
	note := func(e target.Event) {
		if e.Child != (target.ThreadID{}) {
			children = append(children, e.Child)
		}
	}
	for _, t := range d.threads {
		if t.pending != nil {
			note(t.pending.Event)
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, e := range d.events {
		note(e)
	}
	return children
}

// release ends the hold on a thread.
func (t *thread) release(a target.Action) {
	switch info := t.last.shown(); {
	case a.Signal == 0:
	case info != nil && info.signal() == a.Signal:
		t.owe(*info)
	default:
		t.owe(newSiginfo(a.Signal))
	}
	t.action, t.last = &a, occurrence{}
	if t.pending != nil && t.outdated(t.pending) {
		t.pending = nil
	}
	if t.left == t.position() {
		t.fired = true
	}
	if t.left == t.position() || a.Kind == target.Step {
		t.left = position{}
	}
	t.enlist()
}

// outdated reports whether GDB has lost interest in an event since it happened.
func (t *thread) outdated(o *occurrence) bool {
	switch s := t.space(); o.Kind {
	case target.SoftwareBreak:
		return !t.fired || s.breakpointAt(t.regs.Rip) == nil
	case target.HardwareBreak:
		return s.breakpoints[breakpointID{target.Hardware, t.regs.Rip, 0}] == nil
	case target.Watched:
		return !s.watches(o.Addr)
	case target.Signalled:
		return o.info == nil && (o.Signal != unix.SIGTRAP || t.action.Kind != target.Step)
	case target.SyscallEntry, target.SyscallReturn:
		return !t.watched().Syscalls
	}
	return false
}

func (d *debugger) Abandon(run bool) {
	_ = d.do(func() error {
		d.interrupting = false
		for _, p := range d.processes {
			p.space.removeBreakpoints(func(b *breakpoint) bool { return !b.Persistent || len(b.Commands) == 0 })
		}
		if !run {
			return nil
		}
		d.unattended, d.news = true, true
		d.dropQueued(isStop)
		for _, t := range d.visible() {
			t.dropPending()
			t.keepSignal(&t.last)
			t.release(target.Action{})
			t.reported = 0
		}
		return nil
	})
}

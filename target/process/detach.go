package process

import (
	"errors"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/target"
)

func (d *debugger) Detach(pid int) error { return d.dismiss(pid, d.detach) }

// dismiss ends GDB's dealings with a process, also with one that has died without GDB hearing of it.
func (d *debugger) dismiss(pid int, f func(*process) error) error {
	err := d.withProcess(pid, f)
	_ = d.do(func() error {
		ofProcess := func(e target.Event) bool {
			if e.Thread.PID == pid && !isStop(e) {
				err = nil
			}
			return e.Thread.PID == pid
		}
		d.ends = slices.DeleteFunc(d.ends, ofProcess)
		d.dropQueued(ofProcess)
		return nil
	})
	return err
}

// detach lets a process go. One that shares its memory with another that is traced
// would meet that one's probes, so it is only hidden until it execs or exits.
func (d *debugger) detach(p *process) error {
	if d.processes[p.pid] != p {
		return nil
	}
	d.dropQueued(func(e target.Event) bool { return e.Thread.PID == p.pid && isStop(e) })
	s := p.space
	if s == nil {
		delete(d.processes, p.pid)
		return nil
	}
	p.quiet = true
	s.halt()
	if s.run != nil && s.run.owner == p {
		s.run.end("the program was detached")
	}
	sharers := s.processes()
	if slices.ContainsFunc(sharers, func(other *process) bool { return other != p && !other.hidden }) {
		if p.vforker != nil && s.run == nil && len(s.breakpoints) == 0 { // its parent waits, so nothing can be added
			d.letGo(p)
		} else {
			d.hide(p)
		}
		return nil
	}
	s.removeBreakpoints(func(*breakpoint) bool { return true })
	for _, sharer := range sharers {
		d.letGo(sharer)
	}
	return nil
}

func (d *debugger) hide(p *process) {
	p.hidden = true
	for _, t := range d.threadsOf(p) {
		t.dropPending()
		t.keepSignal(&t.last)
		t.release(target.Action{})
	}
}

// letGo detaches the settled threads of a process.
func (d *debugger) letGo(p *process) {
	for _, t := range d.threadsOf(p) {
		t.dropPending()
		t.keepSignal(&t.last)
		t.gs = 0
		t.flushAt(t.regs.Rip)
		t.setDebug(debugSlots{})
		_ = ptrace(unix.PTRACE_DETACH, t.tid, 0, uintptr(t.partingSignal()))
	}
	d.forget(p, "the program was detached")
}

// partingSignal gives a thread its outstanding signals back, and returns one to detach it with.
func (t *thread) partingSignal() (parting unix.Signal) {
	for _, info := range slices.Concat(t.due, t.arrived) {
		switch {
		case parting == 0 && t.stop == signalStop:
			parting = info.signal()
			_ = ptraceWith(unix.PTRACE_SETSIGINFO, t.tid, 0, &info)
		case info.raised() && info.signal() != unix.SIGTRAP && info.signal() != unix.SIGSYS:
			// The instruction will raise it again.
		case queueSignal(t.process.pid, t.tid, &info) != nil:
			_ = unix.Tgkill(t.process.pid, t.tid, info.signal())
		}
	}
	return parting
}

func (d *debugger) Kill(pid int) error {
	return d.dismiss(pid, func(p *process) error {
		d.kill(p)
		return nil
	})
}

func (d *debugger) kill(p *process) {
	p.quiet = true
	_ = unix.Kill(p.pid, unix.SIGKILL)
	d.collectUntil(func() bool { return d.processes[p.pid] != p })
	d.dropQueued(func(e target.Event) bool { return e.Thread.PID == p.pid })
}

// releaseAll detaches the attached programs and kills the others.
func (d *debugger) releaseAll() (err error) {
	for _, p := range slices.Collect(maps.Values(d.processes)) {
		switch {
		case d.processes[p.pid] != p:
		case p.attached || p.hidden:
			err = errors.Join(err, d.detach(p))
		default:
			d.kill(p)
		}
	}
	for _, p := range slices.Collect(maps.Values(d.processes)) { // children that were forked meanwhile
		err = errors.Join(err, d.detach(p))
	}
	return err
}

func (d *debugger) Close() error {
	err := d.do(d.releaseAll)
	d.caller.Lock()
	defer d.caller.Unlock()
	if d.closed {
		return nil
	}
	d.closed = true
	close(d.requests)
	_ = unix.Tgkill(unix.Getpid(), d.tid, kickSignal)
	return err
}

package standin

import (
	"errors"

	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/target"
)

var errEnded = errors.New("the program has ended, and only its trace frames are left; read them with tfind")

// PostMortem is a Debugger that can show a traced program after it has gone, as one stopped
// thread with no memory and a PC of 0. From that GDB learns where the program and its
// libraries were, and takes over the tracepoints. Its callers take turns.
type PostMortem struct {
	target.Debugger
	memento
}

// A memento is what is known of a process.
type memento struct {
	// pid is the remembered process, or 0.
	pid       int
	process   target.Process
	main      uint64
	libraries []target.Library
	shown     bool
}

// NewPostMortem remembers nothing yet.
func NewPostMortem(d target.Debugger) *PostMortem { return &PostMortem{Debugger: d} }

// Remember notes what GDB will ask about a live process, in place of any other.
func (p *PostMortem) Remember(pid int) {
	p.memento = memento{}
	if process, err := p.Debugger.Process(pid); err == nil {
		// Being launched makes GDB kill it on quitting, which --read-only then allows.
		p.pid, p.process, p.process.Attached = pid, process, false
		_, _, _ = p.Libraries(pid) // a static program has none
	}
}

// Remembers reports whether there is a process to show. Kill and Detach forget theirs.
func (p *PostMortem) Remembers() bool { return p.pid != 0 }

// Show makes the remembered process appear, until Hide, Launch or Attach. Precondition: there is no other.
func (p *PostMortem) Show() { p.shown = true }

// Shown reports whether the remembered process appears.
func (p *PostMortem) Shown() bool { return p.shown }

// Hide undoes Show.
func (p *PostMortem) Hide() { p.shown = false }

func (p *PostMortem) thread() target.ThreadID { return target.ThreadID{PID: p.pid, TID: p.pid} }

// The methods of target.Debugger that differ while the process is shown.

func (p *PostMortem) Threads(detailed bool) []target.Thread {
	if p.shown {
		return []target.Thread{{ID: p.thread(), Name: "ended"}}
	}
	return p.Debugger.Threads(detailed)
}

func (p *PostMortem) Stops() []target.Event {
	if p.shown {
		return []target.Event{{Thread: p.thread()}}
	}
	return p.Debugger.Stops()
}

func (p *PostMortem) Registers(id target.ThreadID, groups amd64.Groups) (*amd64.Registers, error) {
	if p.shown {
		return &amd64.Registers{Has: amd64.PC}, nil
	}
	return p.Debugger.Registers(id, groups)
}

func (p *PostMortem) Process(pid int) (target.Process, error) {
	if p.shown {
		return p.process, nil
	}
	return p.Debugger.Process(pid)
}

func (p *PostMortem) Libraries(pid int) (uint64, []target.Library, error) {
	if p.shown {
		return p.main, p.libraries, nil
	}
	main, libraries, err := p.Debugger.Libraries(pid)
	// After an exec, the list is that of a program which has no frames.
	if err == nil && pid == p.pid {
		if now, _ := p.Debugger.Process(pid); string(now.Auxv) == string(p.process.Auxv) {
			p.main, p.libraries = main, libraries
		}
	}
	return main, libraries, err
}

func (p *PostMortem) Resume(actions []target.Action) error {
	if p.shown {
		return errEnded
	}
	return p.Debugger.Resume(actions)
}

// Insert lets GDB get as far as Resume, whose error it shows.
func (p *PostMortem) Insert(pid int, b target.Breakpoint) error {
	if p.shown {
		return nil
	}
	return p.Debugger.Insert(pid, b)
}

func (p *PostMortem) Remove(pid int, b target.Breakpoint) error {
	if p.shown {
		return nil
	}
	return p.Debugger.Remove(pid, b)
}

func (p *PostMortem) Launch(c target.Command) (target.Event, error) {
	p.Hide()
	return p.Debugger.Launch(c)
}

func (p *PostMortem) Attach(pid int) (target.Event, error) {
	p.Hide()
	return p.Debugger.Attach(pid)
}

func (p *PostMortem) Kill(pid int) error   { return p.dismiss(pid, p.Debugger.Kill) }
func (p *PostMortem) Detach(pid int) error { return p.dismiss(pid, p.Debugger.Detach) }

func (p *PostMortem) dismiss(pid int, live func(pid int) error) (err error) {
	if !p.shown {
		err = live(pid)
	}
	if err == nil && pid == p.pid {
		p.memento = memento{}
	}
	return err
}

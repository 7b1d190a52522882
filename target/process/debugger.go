// Package process debugs and traces Linux processes with ptrace.
//
// Linux accepts ptrace calls from one thread only. That thread runs the loop in loop.go and owns
// all state in this package; exported methods hand it a function and wait. The loop collects
// stops (stop.go), reports those that GDB must hear of (report.go), and sends the other threads
// on (proceed.go).
//
// A stopped thread may be anywhere in a trampoline. Before anything looks at it, it is settled:
// it finishes the probe body that it is in, and its registers are translated to what they would
// be without probes. Code changes only while every thread of the address space is settled, and
// signal handlers see only settled registers. So no address of ours outlives its trampoline.
package process

import (
	"fmt"
	"io"
	"log/slog"
	"maps"
	"slices"
	"sync"

	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/target"
)

// DefaultTrapLimit is a TrapLimit at which a program loses about a tenth of one processor.
const DefaultTrapLimit = 5000

// Options configures a debugger. The zero value is valid.
type Options struct {
	// TrapOnly plants int3 where a jump is possible.
	TrapOnly bool
	// TrapLimit is how many traps and faults a second a probe may keep causing before it is
	// switched off. 0 means any number.
	TrapLimit int
	// Output receives what dprintf prints.
	Output io.Writer
	Log    *slog.Logger
}

type debugger struct {
	Options
	loop
	clock calibration
	// lease closes the gate of the run's buffer if the server dies.
	lease robustList

	processes map[int]*process
	// threads has every traced thread that has not been reaped.
	threads map[int]*thread
	serial  int

	settings target.Settings
	// awaited says that GDB waits for an event. unattended says that there is no GDB.
	awaited, unattended bool
	// interrupting says that an Interrupt has yet to be reported.
	interrupting bool
	// resumed is the thread that GDB resumed last.
	resumed *thread
	// news says that there may be something to report.
	news bool
	// ends has the exits that have not been reported.
	ends []target.Event

	// mu guards events, which NextEvent reads without the loop's help.
	mu     sync.Mutex
	events []target.Event
	wake   chan struct{}
}

// A process is a thread group.
type process struct {
	pid      int
	space    *space
	attached bool
	// hidden marks a child that GDB does not follow. It is traced while it shares its parent's probes.
	hidden bool
	// vforker is the thread that waits for this process to exec or exit.
	vforker *thread
	// foundStopped says that job control had stopped the process before the attach.
	// overridden says that GDB has since asked it to run.
	foundStopped, overridden bool
	// quiet keeps the exit from being reported.
	quiet bool
}

// New returns a debugger with no process.
func New(o Options) target.Debugger {
	if o.Output == nil {
		o.Output = io.Discard
	}
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	d := &debugger{
		Options: o, clock: startCalibration(),
		processes: map[int]*process{}, threads: map[int]*thread{}, wake: make(chan struct{}, 1),
	}
	d.start()
	return d
}

func (d *debugger) Layout() *amd64.Layout { return amd64.HostLayout() }

// live lists the threads that have not begun to exit and that keep accepts, oldest first.
func (d *debugger) live(keep func(*thread) bool) []*thread {
	threads := slices.DeleteFunc(slices.Collect(maps.Values(d.threads)), func(t *thread) bool { return t.gone || !keep(t) })
	slices.SortFunc(threads, func(a, b *thread) int { return a.serial - b.serial })
	return threads
}

func (d *debugger) visible() []*thread {
	return d.live(func(t *thread) bool { return !t.process.hidden })
}

func (d *debugger) threadsOf(p *process) []*thread {
	return d.live(func(t *thread) bool { return t.process == p })
}

func (d *debugger) Threads(detailed bool) (list []target.Thread) {
	_ = d.do(func() error {
		unannounced := d.unannounced()
		for _, t := range d.visible() {
			if !slices.Contains(unannounced, t.id()) {
				list = append(list, target.Thread{ID: t.id()})
			}
		}
		return nil
	})
	for i := 0; detailed && i < len(list); i++ {
		stat := readStat(list[i].ID)
		list[i].Name, list[i].CPU = stat.name, stat.cpu
	}
	return list
}

// withProcess runs f on the loop.
func (d *debugger) withProcess(pid int, f func(*process) error) error {
	return d.do(func() error {
		p := d.processes[pid]
		if p == nil || p.hidden {
			return fmt.Errorf("process %d: %w", pid, target.ErrGone)
		}
		return f(p)
	})
}

// withThread runs f on the loop, for a thread that GDB has stopped.
func (d *debugger) withThread(id target.ThreadID, f func(*thread) error) error {
	return d.do(func() error {
		t := d.threads[id.TID]
		switch {
		case t == nil || t.gone || t.process.hidden:
			return fmt.Errorf("thread %d: %w", id.TID, target.ErrGone)
		case t.action != nil:
			return fmt.Errorf("thread %d is running; interrupt it first", id.TID)
		}
		return f(t)
	})
}

func (d *debugger) Process(pid int) (info target.Process, err error) {
	err = d.withProcess(pid, func(p *process) error {
		info = target.Process{Attached: p.attached, Executable: p.space.executable(), Auxv: p.space.auxv()}
		return nil
	})
	return info, err
}

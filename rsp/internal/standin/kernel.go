// Package standin makes a target.Debugger of what cannot be stopped or stepped, since GDB reads
// trace frames only from something that looks like a stopped program.
package standin

import (
	"errors"
	"sync"
	"syscall"

	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/target"
)

var (
	errNeverStopped = errors.New("the kernel is never stopped, so it has no breakpoints, steps or signals; use trace and tstart")
	errNeverWritten = errors.New("tpserver never writes to the kernel's memory or registers")
	errNoPrograms   = errors.New("this server traces the kernel; start one without --kernel for programs")
)

// Kernel lets GDB "continue" a kernel and interrupt it again. Neither has any effect on the kernel.
type Kernel struct {
	target.Kernel
	wake chan struct{}

	mu      sync.Mutex
	running bool
	events  []target.Event
}

// NewKernel starts out stopped.
func NewKernel(k target.Kernel) *Kernel { return &Kernel{Kernel: k, wake: make(chan struct{}, 1)} }

func (k *Kernel) thread() target.ThreadID { return k.Threads(false)[0].ID }

// Resume takes only Continue and Halt.
func (k *Kernel) Resume(actions []target.Action) error {
	for _, a := range actions {
		switch {
		case !a.Threads.Matches(k.thread()):
			continue
		case a.Kind == target.Step || a.Signal != 0:
			return errNeverStopped
		case a.Kind == target.Halt:
			k.halt(0)
		default:
			k.mu.Lock()
			k.running = len(k.events) == 0
			k.mu.Unlock()
		}
		return nil
	}
	return target.ErrGone
}

func (k *Kernel) halt(sig syscall.Signal) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !k.running {
		return
	}
	k.running, k.events = false, append(k.events, target.Event{Thread: k.thread(), Signal: sig})
	select {
	case k.wake <- struct{}{}:
	default:
	}
}

// NextEvent takes the stop that Interrupt or Halt caused.
func (k *Kernel) NextEvent() (target.Event, bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if len(k.events) == 0 {
		return target.Event{}, false
	}
	e := k.events[0]
	k.events = k.events[1:]
	return e, true
}

// Stops shows each new GDB a stopped thread.
func (k *Kernel) Stops() []target.Event {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.running, k.events = false, nil
	return []target.Event{{Thread: k.thread()}}
}

// The rest of target.Debugger does nothing, or refuses. Being attached makes GDB detach when it quits.

func (k *Kernel) Interrupt()                                                { k.halt(syscall.SIGINT) }
func (k *Kernel) Wake() <-chan struct{}                                     { return k.wake }
func (k *Kernel) Process(int) (target.Process, error)                       { return target.Process{Attached: true}, nil }
func (*Kernel) Configure(target.Settings)                                   {}
func (*Kernel) Abandon(bool)                                                {}
func (*Kernel) Detach(int) error                                            { return nil }
func (*Kernel) Kill(int) error                                              { return nil }
func (*Kernel) Launch(target.Command) (target.Event, error)                 { return target.Event{}, errNoPrograms }
func (*Kernel) Attach(int) (target.Event, error)                            { return target.Event{}, errNoPrograms }
func (*Kernel) Insert(int, target.Breakpoint) error                         { return errNeverStopped }
func (*Kernel) Remove(int, target.Breakpoint) error                         { return errNeverStopped }
func (*Kernel) SignalInfo(target.ThreadID) ([]byte, error)                  { return nil, errNeverStopped }
func (*Kernel) SetSignalInfo(target.ThreadID, []byte) error                 { return errNeverWritten }
func (*Kernel) WriteMemory(int, uint64, []byte) error                       { return errNeverWritten }
func (*Kernel) SetRegisters(target.ThreadID, *amd64.Registers) error        { return errNeverWritten }
func (*Kernel) Libraries(int) (uint64, []target.Library, error)             { return 0, nil, nil }
func (*Kernel) ThreadLocal(target.ThreadID, uint64, uint64) (uint64, error) { return 0, errNoPrograms }

package rsp

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/target"
)

const (
	// fakePID is above Linux's highest, so that nothing can mistake it for a real process.
	fakePID    = 0x500000
	fakeBase   = 0x10000
	fakeLength = 200_000
	fakeHits   = 3
)

var (
	mainThread  = target.ThreadID{PID: fakePID, TID: fakePID}
	otherThread = target.ThreadID{PID: fakePID, TID: fakePID + 1}
)

// fake is a process of two threads that never runs. Each probe is hit fakeHits times as it is planted.
type fake struct {
	wake chan struct{}

	mu       sync.Mutex
	gone     bool
	memory   []byte
	regs     map[target.ThreadID]amd64.Registers
	siginfo  []byte
	events   []target.Event
	resumed  []target.Action
	inserted []target.Breakpoint
	launched target.Command
	settings target.Settings
	// onInterrupt runs inside a handler.
	onInterrupt func()
}

func newFake() *fake {
	f := &fake{wake: make(chan struct{}, 1), memory: make([]byte, fakeLength), siginfo: make([]byte, 128), regs: map[target.ThreadID]amd64.Registers{}}
	for i, id := range []target.ThreadID{mainThread, otherThread} {
		r := amd64.Registers{Has: amd64.All, XSave: make([]byte, 1024)}
		r.General[amd64.RAX], r.General[amd64.RIP] = uint64(i+1), fakeBase
		f.regs[id] = r
	}
	return f
}

func (f *fake) lock() (unlock func()) {
	f.mu.Lock()
	return f.mu.Unlock
}

func (f *fake) queue(events ...target.Event) {
	defer f.lock()()
	f.events = append(f.events, events...)
	f.gone = f.gone || slices.ContainsFunc(events, endsProcess)
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

func (f *fake) check(pid int) error {
	if f.gone || pid != fakePID {
		return target.ErrGone
	}
	return nil
}

func (f *fake) Threads(bool) []target.Thread {
	defer f.lock()()
	if f.gone {
		return nil
	}
	return []target.Thread{{ID: mainThread, Name: "a<\"\x01\xff"}, {ID: otherThread}}
}

func (f *fake) Registers(id target.ThreadID, _ amd64.Groups) (*amd64.Registers, error) {
	defer f.lock()()
	r, ok := f.regs[id]
	if !ok || f.gone {
		return nil, target.ErrGone
	}
	r.XSave = bytes.Clone(r.XSave)
	return &r, nil
}

func (f *fake) SetRegisters(id target.ThreadID, r *amd64.Registers) error {
	defer f.lock()()
	f.regs[id] = *r
	return nil
}

func (f *fake) at(pid int, addr uint64) ([]byte, error) {
	if addr-fakeBase >= fakeLength {
		return nil, errors.New("nothing is mapped there")
	}
	return f.memory[addr-fakeBase:], f.check(pid)
}

func (f *fake) ReadMemory(pid int, addr uint64, buf []byte) (int, error) {
	defer f.lock()()
	data, err := f.at(pid, addr)
	if err != nil {
		return 0, err
	}
	return copy(buf, data), nil
}

func (f *fake) WriteMemory(pid int, addr uint64, data []byte) error {
	defer f.lock()()
	room, err := f.at(pid, addr)
	copy(room, data)
	return err
}

func (f *fake) Launch(c target.Command) (target.Event, error) {
	defer f.lock()()
	f.launched, f.gone = c, false
	return target.Event{Thread: mainThread, Signal: 5}, nil
}

func (f *fake) Kill(pid int) error {
	defer f.lock()()
	err := f.check(pid)
	f.gone = f.gone || err == nil
	return err
}

func (f *fake) Process(pid int) (target.Process, error) {
	defer f.lock()()
	return target.Process{Executable: "/bin/fake", Auxv: []byte("$#*}")}, f.check(pid)
}

func (f *fake) Configure(s target.Settings) {
	defer f.lock()()
	f.settings = s
}

func (f *fake) Resume(actions []target.Action) error {
	defer f.lock()()
	f.resumed = actions
	return f.check(fakePID)
}

func (f *fake) Interrupt() {
	unlock := f.lock()
	hook := f.onInterrupt
	if unlock(); hook != nil {
		hook()
	}
	f.queue(target.Event{Thread: mainThread, Signal: 2})
}

func (f *fake) NextEvent() (e target.Event, ok bool) {
	defer f.lock()()
	if len(f.events) == 0 {
		return e, false
	}
	e, f.events = f.events[0], f.events[1:]
	return e, true
}

func (f *fake) Stops() (stops []target.Event) {
	for _, t := range f.Threads(false) {
		stops = append(stops, target.Event{Thread: t.ID})
	}
	return stops
}

func (f *fake) Insert(_ int, b target.Breakpoint) error {
	defer f.lock()()
	f.inserted = append(f.inserted, b)
	return nil
}

func (f *fake) SignalInfo(target.ThreadID) ([]byte, error) { return bytes.Clone(f.siginfo), nil }

func (f *fake) SetSignalInfo(_ target.ThreadID, info []byte) error {
	f.siginfo = info
	return nil
}

func (*fake) Libraries(int) (uint64, []target.Library, error) {
	return 1, []target.Library{{Name: "a&b.so", LinkMap: 2, Bias: 3, Dynamic: 4}}, nil
}

func (f *fake) Detach(pid int) error               { return f.Kill(pid) }
func (f *fake) Wake() <-chan struct{}              { return f.wake }
func (f *fake) Tracer(int) (target.Tracer, error)  { return f, nil }
func (*fake) Attach(int) (target.Event, error)     { return target.Event{}, target.ErrGone }
func (*fake) Layout() *amd64.Layout                { return amd64.BaseLayout() }
func (*fake) Modules(int) ([]target.Module, error) { return nil, nil }
func (*fake) Close() error                         { return nil }
func (*fake) Abandon(bool)                         {}
func (*fake) Remove(int, target.Breakpoint) error  { return nil }
func (*fake) ThreadLocal(_ target.ThreadID, lm, offset uint64) (uint64, error) {
	return lm + offset, nil
}

func (*fake) Locate(r target.Request) ([]target.Site, error) {
	return []target.Site{{Request: r, PC: r.Addr}}, nil
}

func (*fake) Markers() (markers []target.Marker, err error) {
	for i := range uint64(1000) {
		markers = append(markers, target.Marker{Addr: fakeBase + i, Name: "app/event", Detail: "8@%rdi"})
	}
	return markers, nil
}

func (f *fake) Begin(o target.RunOptions) (target.Run, error) {
	// A fuzzer must not make this machine swap.
	o.Buffer.Size, o.Buffer.Writers, o.Buffer.CPUs = min(o.Buffer.Size, 64<<10), 1, 1
	layout := frames.NewLayout(o.Buffer)
	if layout.Total > 32<<20 {
		return nil, errors.New("the frames are too large for the fake")
	}
	buffer := frames.NewBuffer(make([]byte, layout.Total), layout)
	return &fakeRun{fake: f, buffer: buffer, writer: buffer.NewWriter(0, otherThread.TID)}, nil
}

type fakeRun struct {
	fake   *fake
	buffer *frames.Buffer
	writer frames.Writer
	regs   *amd64.Registers
	ticks  uint64
}

func (r *fakeRun) Add(probes []*target.Probe) (err error) {
	if r.regs, err = r.fake.Registers(otherThread, amd64.All); err != nil {
		return err
	}
	for range fakeHits {
		for _, p := range probes {
			r.regs.General[amd64.RIP] = p.Addr
			r.ticks++
			p.Program.Interpret(r, r.buffer, r.writer, &p.Policy, frames.Stamp{Ticks: r.ticks, TID: otherThread.TID})
		}
	}
	return nil
}

func (r *fakeRun) ReadMemory(addr uint64, buf []byte) int {
	n, _ := r.fake.ReadMemory(fakePID, addr, buf)
	return n
}

func (r *fakeRun) Registers() *amd64.Registers             { return r.regs }
func (r *fakeRun) Buffer() *frames.Buffer                  { return r.buffer }
func (*fakeRun) Context(ir.VariableKind) uint64            { return 0 }
func (*fakeRun) Remove([]*target.Probe) error              { return nil }
func (*fakeRun) Refresh() error                            { return nil }
func (*fakeRun) State(*target.Probe) target.ProbeState     { return target.ProbeState{Kind: "trap"} }
func (*fakeRun) Disassemble(*target.Probe) (string, error) { return "", nil }
func (*fakeRun) Ended() string                             { return "" }
func (*fakeRun) Stop() error                               { return nil }
func (*fakeRun) Close() error                              { return nil }

// fakeKernel hides all of a fake that is not a Target.
type fakeKernel struct{ target.Target }

func (fakeKernel) Verify(uint64) error { return nil }

func (fakeKernel) TextAddress() uint64 { return 0xffffffff9a000000 }

func (k fakeKernel) Threads(bool) []target.Thread { return []target.Thread{{ID: mainThread}} }

func (fakeKernel) Commands() []target.MonitorCommand {
	return []target.MonitorCommand{{Name: "echo", Args: "WORD", Help: "Repeat", Run: func(args []string) (string, error) {
		return strings.Join(args, " ") + "\n", nil
	}}}
}

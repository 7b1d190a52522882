package tracepoint

import (
	"encoding/binary"
	"errors"
	"math/big"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/target"
)

const (
	fakePID     = 100
	fakeThreads = 4
	programBase = 0x5555_0000_0000
	siteA       = programBase + 0x1000
	siteB       = programBase + 0x2000
	// refusedSite is one that the target accepts in Locate and refuses in Add.
	refusedSite = programBase + 0x3000
)

// fake is a target whose probes the interpreter runs when a test says so. It brings about the
// states that are hard to reach in a real process; gdbtests has the real ones.
type fake struct {
	// mu is held for reading by hits, and for writing by whatever would stop the program.
	mu      sync.RWMutex
	modules []target.Module
	run     *fakeRun
	clock   atomic.Uint64
}

type fakeRun struct {
	*fake
	buffer  *frames.Buffer
	writers []frames.Writer
	probes  []*target.Probe
	adds    int
	ended   string
}

func newFake(t *testing.T, o Options) (*fake, *Experiment) {
	f := &fake{modules: []target.Module{moduleAt("app", "aa", programBase)}}
	e := New(f, o)
	t.Cleanup(func() { require.NoError(t, e.Close()) })
	return f, e
}

func moduleAt(path, buildID string, base uint64) target.Module {
	return target.Module{Path: path, BuildID: buildID, Bias: base, Start: base, End: base + 0x10000, Main: path == "app"}
}

func (*fake) Layout() *amd64.Layout                       { return amd64.HostLayout() }
func (*fake) Threads(bool) []target.Thread                { return nil }
func (*fake) ReadMemory(int, uint64, []byte) (int, error) { return 0, target.ErrGone }
func (f *fake) Tracer(int) (target.Tracer, error)         { return f, nil }
func (*fake) Close() error                                { return nil }
func (*fake) Markers() ([]target.Marker, error)           { return nil, nil }

func (*fake) Registers(target.ThreadID, amd64.Groups) (*amd64.Registers, error) {
	return nil, target.ErrGone
}

func (f *fake) Modules(int) ([]target.Module, error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return slices.Clone(f.modules), nil
}

func (*fake) Locate(r target.Request) ([]target.Site, error) {
	return []target.Site{{Request: r, PC: r.Addr}}, nil
}

func (f *fake) Begin(o target.RunOptions) (target.Run, error) {
	o.Buffer.Writers, o.Buffer.CPUs = fakeThreads, 2
	layout := frames.NewLayout(o.Buffer)
	layout.Lease = 1
	r := &fakeRun{fake: f, buffer: frames.NewBuffer(make([]byte, layout.Total), layout)}
	for n := range fakeThreads {
		r.writers = append(r.writers, r.buffer.NewWriter(n, fakePID+n))
	}
	return r, f.stopped(func() { f.run = r })
}

func (f *fake) stopped(change func()) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
	return nil
}

// hit has a thread pass an address with arg in rdi.
func (f *fake) hit(thread int, addr, arg uint64) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	m := &machine{amd64.Registers{Has: amd64.General | amd64.PC}}
	m.regs.General[amd64.RDI], m.regs.General[amd64.RIP] = arg, addr
	for _, p := range f.run.probes {
		if p.Addr == addr {
			stamp := frames.Stamp{Ticks: f.clock.Add(1), TID: fakePID + thread, CPU: thread % 2}
			p.Program.Interpret(m, f.run.buffer, f.run.writers[thread], &p.Policy, stamp)
		}
	}
}

func (f *fake) hits(addr uint64, count int) {
	for n := range count {
		f.hit(0, addr, uint64(n))
	}
}

func (r *fakeRun) Buffer() *frames.Buffer                  { return r.buffer }
func (*fakeRun) Refresh() error                            { return nil }
func (*fakeRun) State(*target.Probe) target.ProbeState     { return target.ProbeState{Kind: "fake"} }
func (*fakeRun) Disassemble(*target.Probe) (string, error) { return "nop\n", nil }
func (r *fakeRun) Stop() error                             { return r.stopped(func() { r.probes = nil }) }
func (*fakeRun) Close() error                              { return nil }

func (r *fakeRun) Add(probes []*target.Probe) error {
	if slices.ContainsFunc(probes, func(p *target.Probe) bool { return p.Addr == refusedSite }) {
		return errors.New("no probe fits there")
	}
	return r.stopped(func() { r.probes, r.adds = append(r.probes, probes...), r.adds+1 })
}

func (r *fakeRun) Remove(probes []*target.Probe) error {
	return r.stopped(func() {
		r.probes = slices.DeleteFunc(r.probes, func(p *target.Probe) bool { return slices.Contains(probes, p) })
	})
}

func (r *fakeRun) Ended() string {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.ended
}

// machine has memory in which each aligned word holds its own address.
type machine struct{ regs amd64.Registers }

func (m *machine) Registers() *amd64.Registers  { return &m.regs }
func (*machine) Context(ir.VariableKind) uint64 { return 0 }

func (*machine) ReadMemory(addr uint64, buf []byte) int {
	for i := range buf {
		at := addr + uint64(i)
		buf[i] = binary.LittleEndian.AppendUint64(nil, at&^7)[at&7]
	}
	return len(buf)
}

// Pieces of bytecode.
var (
	pushArg = []byte{0x26, 0, amd64.RDI}
	add     = []byte{0x02}
)

func push(n uint64) []byte   { return binary.BigEndian.AppendUint64([]byte{0x25}, n) }
func getv(number int) []byte { return []byte{0x2c, 0, byte(number)} }
func setv(number int) []byte { return []byte{0x2d, 0, byte(number)} }

func evaluate(pieces ...[]byte) tracedef.Action {
	return tracedef.Action{Kind: tracedef.Expression, Code: append(slices.Concat(pieces...), 0x27)}
}

var collectRegisters = tracedef.Action{Kind: tracedef.Registers, Mask: big.NewInt(1)}

func collectWord(addr uint64) tracedef.Action {
	return tracedef.Action{Kind: tracedef.Memory, Base: tracedef.NoBase, Offset: addr, Length: 8}
}

func at(number int, addr uint64, actions ...tracedef.Action) tracedef.Location {
	return tracedef.Location{Number: number, Addr: addr, Enabled: true, Actions: actions}
}

// define does what GDB does before QTStart. Variables are numbered from 1.
func define(t *testing.T, e *Experiment, variables []string, locations ...tracedef.Location) {
	t.Helper()
	require.NoError(t, e.Init())
	for _, l := range locations {
		require.NoError(t, e.Define(l, false))
	}
	for i, name := range variables {
		require.NoError(t, e.DefineVariable(tracedef.Variable{Number: i + 1, Name: name}))
	}
}

func start(t *testing.T, e *Experiment, variables []string, locations ...tracedef.Location) {
	t.Helper()
	define(t, e, variables, locations...)
	require.NoError(t, e.Start(fakePID))
}

func monitor(e *Experiment, name, args string) (string, error) {
	commands := e.Commands()
	return commands[slices.IndexFunc(commands, func(c Command) bool { return c.Name == name })].Run(fakePID, args)
}

func mustMonitor(t *testing.T, e *Experiment, name, args string) string {
	t.Helper()
	out, err := monitor(e, name, args)
	require.NoError(t, err)
	return out
}

package native

import (
	"encoding/binary"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/axtest"
	"github.com/tpserver/tpserver/internal/ir"
)

// A trial is a run with given probes.
type trial struct {
	*runner
	*frames.Buffer
	env   Environment
	hits  []Hit
	body  *Body
	state *axtest.Machine
}

func newTrial(t *testing.T, config frames.Config, definitions ...agentexpr.Definition) *trial {
	x := &trial{runner: newRig(t).start()}
	for i, d := range definitions {
		d.PC = probePC
		p, err := agentexpr.Compile(d)
		require.NoError(t, err)
		x.hits = append(x.hits, Hit{p, &frames.Policy{Source: i, Tracepoint: i + 1, Optional: p.Optional}})
		config.LargestFrame = max(config.LargestFrame, p.Shape.Size)
	}
	config.Aggregations = 1
	x.Buffer = startBuffer(x.buffer.Data, testLayout(config))
	for _, hit := range x.hits {
		_, err := x.AddSource(axtest.Source(hit.Policy.Tracepoint, hit.Program))
		require.NoError(t, err)
	}
	x.env, x.state = Environment{Layout: &x.Layout, PID: testPID}, x.machine()
	x.compile(amd64.HostFeatures())
	return x
}

var roomy = frames.Config{Size: 1 << 20}

func (x *trial) compile(cpu *amd64.Features) {
	var err error
	made, err := compileFor(cpu, x.hits, &x.env)
	require.NoError(x.t, err)
	x.body = made.body
	x.load(x.body, x.NewWriter(0, testTID))
}

// escaped makes a hit, and returns the index of the probe that escaped, or -1.
func (x *trial) escaped() int {
	require.NoError(x.t, x.hit(x.state))
	if int64(x.trappedAt) == -1 {
		return -1
	}
	require.Contains(x.t, x.body.Escapes, int(x.trappedAt))
	return x.body.Escapes[int(x.trappedAt)]
}

func (x *trial) run() { require.Equal(x.t, -1, x.escaped()) }

var countHit = axtest.Define("", "getv $n; const8 1; add; setv $n")

func TestThreadWithoutWriterEscapes(t *testing.T) {
	x := newTrial(t, roomy, axtest.Define("const8 0"), axtest.Define("reg 5; reg 5; less_signed"), countHit, countHit)
	for _, gsBase := range []uint64{0, dataAddr} {
		x.gsBase = gsBase
		require.Equal(t, 2, x.escaped())
	}
	require.Zero(t, x.Word(frames.VariableOffset(0)).Load())
}

func TestThreadWithoutStackEscapes(t *testing.T) {
	x := newTrial(t, roomy, axtest.Define("", "reg 17; setv $n"))
	var fits []uint64
	for room := uint64(0); room < 256; room += 4 {
		x.state.Regs.General[amd64.RSP] = stackAddr + room
		if x.escaped() < 0 {
			fits = append(fits, room)
		}
	}
	require.LessOrEqual(t, fits[0], uint64(amd64.RedZone+smallStack+8))
	require.EqualValues(t, len(fits), x.Count(0, frames.Hits))

	// The stack pointer is in a guard page, and the frame's lower part in other memory.
	x.state.Regs.General[amd64.RSP] = stackAddr + regionSize + amd64.RedZone + 16
	require.Equal(t, 0, x.escaped())
}

func TestClosedGateAvoidsEverySignal(t *testing.T) {
	x := newTrial(t, roomy, axtest.Define("const32 0x10000; ref8"), axtest.Define("", "const32 0x10000; trace_quick 8"))
	x.run()
	require.EqualValues(t, 2, x.signals)

	x.Word(frames.GateOffset).Store(1 << 30) // what Linux leaves when the lease's owner dies
	x.gsBase = 0
	x.run()
	require.Zero(t, x.signals)
}

func TestPredictableFaultsRaiseNoSignal(t *testing.T) {
	x := newTrial(t, roomy, axtest.Define("",
		"reg 5; const8 16; add; ref64", "reg 5; trace_quick 100", "reg 5; const8 9; tracenz", "const8 1; reg 5; div_signed"))
	x.state.Regs.General[amd64.RDI] = 0
	x.run()
	require.Zero(t, x.signals)
	require.EqualValues(t, 4, x.Count(0, frames.Faults))
}

func TestStackEndFaultsOnce(t *testing.T) {
	x := newTrial(t, roomy, axtest.Define("", "tracev $bt"))
	for _, signals := range []uint64{1, 0, 0} {
		x.state.Regs.General[amd64.RSP] -= 200
		x.run()
		require.Equal(t, signals, x.signals)
	}
	for _, f := range axtest.Frames(x.Buffer) {
		require.Equal(t, x.stack.End(), f.Memory[0].Addr+uint64(len(f.Memory[0].Data)))
	}
	require.Zero(t, x.Count(0, frames.Faults))
}

func TestClocks(t *testing.T) {
	x := newTrial(t, roomy, axtest.Define("", "tracev $rdtsc", "tracev $clock", "tracev $trace_timestamp"))
	clock := &x.env.Clock
	*clock = Clock{Ticks: amd64.TSC() - 1<<33, Nanoseconds: 1 << 40, Scale: 3 << 30, Epoch: 1 << 60}
	x.compile(amd64.HostFeatures())
	before := amd64.TSC()
	x.run()
	after := amd64.TSC()

	var f frames.Frame
	require.True(t, x.Index().Read(0, &f))
	between := func(value int64, convert func(uint64) uint64) {
		require.True(t, slices.IsSorted([]uint64{convert(before), uint64(value), convert(after)}))
	}
	between(f.Time, func(ticks uint64) uint64 { return ticks })
	between(f.Variables[0].Value, func(ticks uint64) uint64 { return ticks })
	between(f.Variables[1].Value, clock.At)
	between(f.Variables[2].Value, func(ticks uint64) uint64 { return (clock.At(ticks) + clock.Epoch) / 1000 })
}

func TestForbiddenClockIsAFault(t *testing.T) {
	x := newTrial(t, frames.Config{Size: 1 << 20, Streaming: true}, axtest.Define("getv $clock"), countHit)
	// Not every hypervisor honours PR_SET_TSC, but hlt raises the same fault.
	for at := range x.body.Faults {
		if string(x.code[at:at+2]) == "\x0f\x31" || string(x.code[at:at+3]) == "\x0f\x01\xf9" {
			x.code[at] = 0xf4
		}
	}
	x.run()
	require.Equal(t, [][4]uint64{{frames.Faults: 1}, {frames.Faults: 1}}, axtest.Observe(x.Buffer, 0).Counters)
	require.Zero(t, x.Index().Len())
	require.Zero(t, x.Word(x.WriterOffset(0)+frames.WriterBusy).Load())
}

// TestFramesFollowTheThreadsCPU tries each way to read the CPU's number that this processor has.
func TestFramesFollowTheThreadsCPU(t *testing.T) {
	x := newTrial(t, roomy, axtest.Define(""), axtest.Define("", "tracev $cpu_id"), axtest.Define(""), axtest.Define(""))
	cpu, cpus := *amd64.HostFeatures(), allowedCPUs(t)
	var want []int
	for _, next := range []*bool{&cpu.RDPID, &cpu.RDTSCP, new(bool)} {
		x.compile(&cpu)
		for i := range 4 {
			x.pin(cpus[i%len(cpus)])
			x.run()
			want = append(want, slices.Repeat([]int{int(x.cpu)}, 4)...)
		}
		*next = false
	}
	var got []int
	for _, f := range axtest.Frames(x.Buffer) {
		if got = append(got, f.CPU); f.Tracepoint == 2 {
			require.EqualValues(t, f.CPU, f.Variables[0].Value)
		}
	}
	require.Equal(t, want, got)
}

func TestUnreadableFSBaseIsNotInvented(t *testing.T) {
	collects := axtest.Define("")
	collects.Actions = append(collects.Actions, axtest.Registers(amd64.FSBase))
	x := newTrial(t, roomy, collects, axtest.Define("", fmt.Sprintf("reg %d; setv $n", amd64.FSBase)))
	cpu := *amd64.HostFeatures()
	cpu.FSGSBase = false
	x.compile(&cpu)
	// No block, one that starts with 0, and one that starts with some other pointer.
	binary.LittleEndian.PutUint64(x.data.Data[8:], dataAddr+16)
	for _, base := range []uint64{0, dataAddr, dataAddr + 8} {
		x.state.Regs.FSBase = base
		require.Equal(t, 1, x.escaped())
	}
	recorded := axtest.Frames(x.Buffer)
	require.Len(t, recorded, 3)
	for _, f := range recorded {
		require.Contains(t, f.Registers, "rax")
		require.NotContains(t, f.Registers, "fs_base")
	}
}

func TestSourceBeyondTheWritersCounters(t *testing.T) {
	x := newTrial(t, roomy, countHit)
	for policy := x.hits[0].Policy; policy.Source < frames.WriterSources; {
		policy.Source, _ = x.AddSource(x.Sources()[0])
	}
	x.compile(amd64.HostFeatures())
	x.run()
	require.EqualValues(t, 1, x.Count(frames.WriterSources, frames.Hits))
	require.Equal(t, 1, x.Index().Len())
}

func TestFullAggregationMatchesInterpreter(t *testing.T) {
	const keys = 3000
	x := newTrial(t, roomy, axtest.Define("", "reg 5; setv $group_by", "reg 5; setv $agg"))
	x.state.Regs.General[amd64.RDI], x.repeat = frames.GroupKeyMask-5, keys
	want := startBuffer(make([]byte, x.Total), x.Layout)
	for range 2 {
		x.begin(x.state)
		require.NoError(t, x.wait())
		for n := range uint64(keys) {
			want.Sample(0, frames.GroupKeyMask-5+n, frames.GroupKeyMask-5+n)
		}
	}
	wantGroups, wantOverflow := want.Groups(0)
	groups, overflow := x.Groups(0)
	require.NotZero(t, overflow)
	require.Equal(t, wantOverflow, overflow)
	require.True(t, slices.Equal(wantGroups, groups))
}

func TestCompileRefusesWhatOnlyTheServerKnows(t *testing.T) {
	layout := testLayout(roomy)
	refused := func(d agentexpr.Definition, pc uint64, why string) {
		d.PC = pc
		p, err := agentexpr.Compile(d)
		require.NoError(t, err)
		_, err = Compile([]Hit{{p, &frames.Policy{}}}, &Environment{Layout: &layout})
		require.ErrorContains(t, err, why)
	}
	refused(countHit, 0, "no fixed address")
	refused(axtest.Define("getv $watch_val"), probePC, "only the server")
	refused(axtest.Define("", "reg 5; trace16 60000"), probePC, "not laid out")
}

func TestLargeActionsLeaveTheStackAlone(t *testing.T) {
	g := axtest.NewGenerator(1, axtest.Options{Memory: axtest.Region{Addr: dataAddr, Data: make([]byte, 64)}, PC: probePC})
	layout, spared := testLayout(roomy), 0
	for range 300 {
		d := g.Definition()
		d.Condition = nil
		p, err := agentexpr.Compile(d)
		require.NoError(t, err)
		var code generator
		code.generate(amd64.HostFeatures(), Hit{p, &frames.Policy{}}, &Environment{Layout: &layout}, 0, 0)
		stack := code.stack
		require.LessOrEqual(t, stack.used, smallStack, ir.Text(p.Code))
		spared = max(spared, stack.spared)
	}
	require.Greater(t, spared, smallStack)
}

package native

import (
	"flag"
	"fmt"
	"reflect"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/axtest"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/internal/optimize"
)

var seeds = flag.Uint64("seeds", 1200, "how many random runs to compare with the interpreter")

// coverage has what the compared runs have exercised.
type coverage struct {
	rules              optimize.Rules
	ops                map[ir.Op]bool
	stops              map[frames.Stop]bool
	counts             [frames.Passes + 1]uint64
	runs, frames, wrap int
	signals            uint64
}

func TestCodeAgreesWithInterpreter(t *testing.T) {
	r := newRig(t).start()
	cpus := allowedCPUs(t)
	cpu := cpus[len(cpus)-1]
	r.pin(cpu)
	reference := make([]byte, 8<<20)
	seen := coverage{ops: map[ir.Op]bool{}, stops: map[frames.Stop]bool{}}
	for seed := range *seeds {
		compareRun(t, r, reference, seed, cpu, &seen)
	}

	require.Equal(t, optimize.AllRules.String(), seen.rules.String())
	for op := range ir.PutEvent {
		require.True(t, seen.ops[op], "no code had %v", op)
	}
	for _, stop := range []frames.Stop{frames.Running, frames.StopFull, frames.StopPassCount, frames.StopCountdown} {
		require.True(t, seen.stops[stop], "no run ended with reason %d", stop)
	}
	require.NotContains(t, seen.counts, uint64(0))
	require.NotZero(t, seen.wrap)
	require.NotZero(t, seen.signals)
	require.Greater(t, seen.runs, int(*seeds)*9/10)
	t.Logf("%d runs: %d hits, %d frames, %d drops, %d faults, %d signals", seen.runs,
		seen.counts[frames.Hits], seen.frames, seen.counts[frames.Drops], seen.counts[frames.Faults], seen.signals)
}

// compareRun makes a few hits of up to three random probes at one address, in a random buffer.
func compareRun(t *testing.T, r *runner, reference []byte, seed uint64, cpu int, seen *coverage) {
	options := axtest.Options{Memory: r.data.Region, PC: probePC, Stack: true, Contexts: []ir.VariableKind{ir.CPU, ir.PID, ir.TID}}
	for n := range amd64.NumGeneral + amd64.RIP {
		options.Registers = append(options.Registers, n%amd64.NumGeneral)
	}
	options.Registers = append(options.Registers, amd64.OrigRAX, amd64.FSBase, amd64.GSBase)
	g := axtest.NewGenerator(seed, options)
	g.Fill(r.data.Data)
	g.Fill(r.stack.Data)

	config := frames.Config{Streaming: g.IntN(5) == 0}
	var hits []Hit
	var definitions []agentexpr.Definition
	for i := range 1 + g.IntN(3) {
		d := g.Definition()
		p, err := agentexpr.Compile(d)
		require.NoError(t, err, "seed %d: %v", seed, d.Sources)
		policy := &frames.Policy{Source: i, Tracepoint: i + 1, Optional: p.Optional, PassSource: g.IntN(i + 1)}
		if g.IntN(8) == 0 {
			policy.PassCount = 1 + g.Uint64N(6)
		}
		hits, definitions = append(hits, Hit{p, policy}), append(definitions, d)
		config.LargestFrame = max(config.LargestFrame, p.Shape.Size)
		for _, in := range p.Code {
			if in.Op == ir.Sample {
				config.Aggregations = axtest.Slots
			}
		}
	}
	config.Size = []int{1 << 20, 1 << 17, 1 << 17, config.LargestFrame * g.IntN(6)}[g.IntN(4)]
	layout, circular := testLayout(config), g.IntN(3) == 0
	got, want := startBuffer(r.buffer.Data, layout), startBuffer(reference, layout)
	for _, b := range []*frames.Buffer{got, want} {
		b.SetCircular(circular)
		for _, hit := range hits {
			_, err := b.AddSource(axtest.Source(hit.Policy.Tracepoint, hit.Program))
			require.NoError(t, err)
		}
	}
	body, err := Compile(hits, &Environment{Layout: &layout, PID: testPID, Switches: true})
	require.NoError(t, err, "seed %d", seed)
	r.load(body, got.NewWriter(0, testTID))
	writer := want.NewWriter(0, testTID)
	explain := func() string {
		text := fmt.Sprintf("seed %d\n", seed)
		for i, hit := range hits {
			text += fmt.Sprintf("%v\n%s", definitions[i].Sources, ir.Text(hit.Program.Code))
		}
		return text + Disassemble(body.Code, 0)
	}

	for round := range uint64(6) {
		m := g.Machine()
		r.complete(m, g.Rand)
		m.Contexts[ir.CPU] = uint64(cpu)
		// What lies below the red zone is undefined. The outcome leaves out the part that $bt takes.
		undefined, sp := false, m.Regs.General[amd64.RSP]
		m.Reading = func(addr uint64, size int) {
			undefined = undefined || addr < sp-amd64.RedZone && addr+uint64(size) > stackAddr && addr != ir.StackStart(sp)
		}
		for i, hit := range hits {
			hit.Program.Interpret(m, want, writer, hit.Policy, frames.Stamp{Ticks: round*8 + uint64(i), TID: testTID, CPU: cpu})
		}
		if undefined {
			return
		}
		if err := r.hit(m); err != nil {
			t.Fatalf("%v\n%s", err, explain())
		}
		require.Equal(t, ^uint64(0), r.trappedAt, "seed %d escaped", seed)
		seen.signals += r.signals
	}
	outcome := axtest.Observe(want, 0)
	if actual := axtest.Observe(got, 0); !reflect.DeepEqual(outcome, actual) {
		require.Equal(t, outcome, actual, explain())
	}
	require.Zero(t, got.Word(got.WriterOffset(0)+frames.WriterBusy).Load())
	seen.add(hits, &outcome, want.Word(frames.TicketOffset).Load() > uint64(layout.Chunks))
}

// add takes credit only for programs that got past their condition.
func (c *coverage) add(hits []Hit, o *axtest.Outcome, wrapped bool) {
	c.runs, c.frames, c.stops[o.Stop] = c.runs+1, c.frames+len(o.Frames), true
	if wrapped {
		c.wrap++
	}
	for i, hit := range hits {
		for counter, n := range o.Counters[i] {
			c.counts[counter] += n
		}
		if o.Counters[i][frames.Hits] > 0 {
			c.rules |= hit.Program.Applied
			for _, in := range hit.Program.Code {
				c.ops[in.Op] = true
			}
		}
	}
}

func TestTemplatesGiveTheSameCode(t *testing.T) {
	shared := 0
	for seed := range uint64(200) {
		g := axtest.NewGenerator(seed, axtest.Options{
			Memory: axtest.Region{Addr: 0x10000, Data: make([]byte, 4096)}, PC: probePC, Registers: []int{amd64.RAX, amd64.RSP, amd64.RIP},
		})
		d := g.Definition()
		plain := d
		plain.AtMarker = false
		if _, err := agentexpr.Compile(plain); err == nil {
			d = plain
		}
		var cache agentexpr.Cache
		var compiler Compiler
		var last *Body
		for range 8 {
			d.PC = 1 + g.Uint64N(1<<(30+g.IntN(4)))
			policy := &frames.Policy{Source: g.IntN(2 * frames.WriterSources), Tracepoint: g.IntN(300), PassSource: g.IntN(9), PassCount: g.Uint64N(2)}
			fresh, err := agentexpr.Compile(d)
			require.NoError(t, err)
			cached, err := cache.Compile(d)
			require.NoError(t, err)
			if compiler.Environment == nil {
				layout := frames.NewLayout(frames.Config{Size: 1 << 20, LargestFrame: fresh.Shape.Size, Writers: 1, CPUs: 1, Aggregations: 8})
				compiler.Environment = &Environment{Layout: &layout, Switches: seed%2 == 0}
			}
			want, err := Compile([]Hit{{fresh, policy}}, compiler.Environment)
			require.NoError(t, err)
			got, err := compiler.Compile([]Hit{{cached, policy}})
			require.NoError(t, err)
			require.Equal(t, want, got, "seed %d", seed)
			if last != nil && reflect.ValueOf(last.Escapes).Pointer() == reflect.ValueOf(got.Escapes).Pointer() {
				shared++
			}
			last = got
		}
	}
	require.Greater(t, shared, 50, "bodies that came from a template")
}

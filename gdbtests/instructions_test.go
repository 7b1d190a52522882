package gdbtests

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// A roundsBuild is a build of a program in testdata/rounds, which repeats one round and checks it.
type roundsBuild struct {
	name, source string
	flags        []string
	// stripped takes symbols and debug information away from the file that the server sees.
	stripped bool
}

var (
	classesBuild = roundsBuild{name: "classes", source: "classes.c", flags: []string{"testdata/rounds/classes.S"}}
	controlBuild = roundsBuild{name: "control", source: "control.c"}
	roundsBuilds = []roundsBuild{
		classesBuild,
		{"classes non-PIE", "classes.c", []string{"testdata/rounds/classes.S", "-no-pie"}, false},
		controlBuild,
		{"control non-PIE stripped", "control.c", []string{"-no-pie", "-fno-pie"}, true},
		{"control small stripped", "control.c", []string{"-Os", "-fcf-protection"}, true},
		{"control unoptimised", "control.c", []string{"-O0"}, false},
		{"exceptions", "exceptions.cc", nil, false},
		{"exceptions stripped", "exceptions.cc", nil, true},
		{"faults", "faults.c", []string{"testdata/rounds/faults.S"}, false},
	}
)

// rounds is such a program under a server, with what single-stepping says that it executes.
type rounds struct {
	t       *testing.T
	program string
	server  *gdbtest.Server
	module  *gdbtest.Module
	// sites are the instructions of the t_ functions. path has the address of each step of a round.
	sites []gdbtest.Instruction
	path  []uint64
}

func (b roundsBuild) launch(t *testing.T, flags ...string) *rounds {
	t.Helper()
	r := &rounds{t: t, program: gdbtest.Compile(t, "testdata/rounds/"+b.source, b.flags...)}
	served := r.program
	if b.stripped {
		served = filepath.Join(gdbtest.TempDir(t), filepath.Base(r.program))
		gdbtest.Run(t, "strip", "-o", served, r.program)
	}
	r.server = gdbtest.Serve(t, append(flags, gdbtest.AnyPort, served)...)
	r.module = gdbtest.FindModule(t, r.server.Program(), filepath.Base(served)).WithSymbols(r.program)
	r.sites = r.module.Instructions("t_")
	for _, addr := range gdbtest.Path(t, r.program, "checkpoint") {
		r.path = append(r.path, addr+r.module.Bias)
	}
	return r
}

// dial connects a client, and runs the first round.
func (r *rounds) dial() *gdbtest.Client {
	c := r.server.Dial()
	c.PassSignals()
	c.Circular(1 << 20)
	c.RunTo(r.module.Symbol("checkpoint"))
	return c
}

// gdb connects GDB, and runs the first round.
func (r *rounds) gdb() *gdbtest.GDB {
	g := r.server.GDB(r.program, "handle all nostop noprint pass")
	g.Do("tbreak checkpoint\ncontinue")
	return g
}

// hits returns the steps of a round that are at the sites, as numbers from 1.
func (r *rounds) hits(sites []gdbtest.Instruction) []int {
	numbers := map[uint64]int{}
	for i, in := range sites {
		numbers[in.Addr] = i + 1
	}
	hits := []int{}
	for _, addr := range r.path {
		if numbers[addr] != 0 {
			hits = append(hits, numbers[addr])
		}
	}
	return hits
}

// trace runs a round with probes at the sites, which must fire exactly as single-stepping did.
func (r *rounds) trace(c *gdbtest.Client, sites []gdbtest.Instruction) []gdbtest.Probe {
	t := r.t
	t.Helper()
	passed := false
	defer func() {
		if !passed {
			t.Logf("with probes at %d sites, starting with %v", len(sites), sites[:min(len(sites), 8)])
		}
	}()
	c.StartRun(gdbtest.Addresses(sites), "R1")
	require.Regexp(t, "^T05", c.Request("vCont;s"))
	c.RunTo(r.module.Symbol("checkpoint"))
	c.OK("QTStop")
	want, got := r.hits(sites), c.Tracepoints()
	for i := range min(len(want), len(got)) {
		require.Equal(t, sites[want[i]-1].String(), sites[got[i]-1].String(), "frame %d", i)
	}
	require.Equal(t, len(want), len(got), "frames")
	passed = true
	return c.Probes()
}

func jumpShare(probes []gdbtest.Probe) float64 {
	jumps := slices.DeleteFunc(slices.Clone(probes), func(p gdbtest.Probe) bool { return p.Kind != "jump" })
	return float64(len(jumps)) / float64(len(probes))
}

func TestProbesFireAsSingleSteppingDoes(t *testing.T) {
	t.Parallel()
	for _, build := range roundsBuilds {
		t.Run(build.name, func(t *testing.T) {
			t.Parallel()
			r := build.launch(t)
			require.NotEmpty(t, r.hits(r.sites))
			c := r.dial()
			var alone []gdbtest.Probe
			for i := range r.sites {
				alone = append(alone, r.trace(c, r.sites[i:i+1])...)
			}
			require.Greater(t, jumpShare(alone), 0.9, "one probe at a time")
			require.Greater(t, jumpShare(r.trace(c, r.sites)), 0.9, "all probes at once")
			for seed := range uint64(gdbtest.Size(4, 100)) {
				r.trace(c, gdbtest.Sample(r.sites, len(r.sites)>>(1+seed%4), seed))
			}
			require.Empty(t, gdbtest.ChangedCode(t, r.server.Program()))
		})
	}
}

func TestTrapsFireAsSingleSteppingDoes(t *testing.T) {
	t.Parallel()
	for _, build := range roundsBuilds {
		if build.stripped {
			continue
		}
		t.Run(build.name, func(t *testing.T) {
			t.Parallel()
			r := build.launch(t, trapProbes.flags...)
			require.Zero(t, jumpShare(r.trace(r.dial(), r.sites)))
		})
	}
}

func TestGDBTracesEveryInstructionAtOnce(t *testing.T) {
	t.Parallel()
	r := classesBuild.launch(t)
	g := r.gdb()
	listing := fmt.Sprintf("x/%di %#x", len(r.sites), r.sites[0].Addr)
	original := g.Do(listing)
	g.Do(traceEach(r.sites) + "break checkpoint\ntstart")
	require.NotEmpty(t, gdbtest.ChangedCode(t, r.server.Program()))
	require.Equal(t, original, g.Do(listing), "GDB must see the original code")
	g.Do("continue\ncontinue\ntstop")

	want := make([]int, len(r.sites))
	for _, number := range r.hits(r.sites) {
		want[number-1] += 2
	}
	probes := g.Probes()
	require.Len(t, probes, len(want))
	for i, probe := range probes {
		require.Equal(t, want[i], probe.Hits, "%v", r.sites[i])
	}
}

func TestSteppingThroughPatches(t *testing.T) {
	t.Parallel()
	for name, keep := range map[string]int{"every instruction": 1, "every third instruction": 3} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := classesBuild.launch(t)
			var sites []gdbtest.Instruction
			for chunk := range slices.Chunk(r.sites, keep) {
				sites = append(sites, chunk[0])
			}
			g := r.gdb()
			g.Do(traceEach(sites) + "tstart")
			out := g.Do(`set suppress-cli-notifications on
				stepi
				while $pc != checkpoint
				printf "at %lx\n", $pc
				stepi
				end
				tstop`)
			var want, got []string
			for _, addr := range r.path {
				want = append(want, fmt.Sprintf("at %x\n", addr))
			}
			for line := range strings.Lines(out) {
				if strings.HasPrefix(line, "at ") {
					got = append(got, line)
				}
			}
			require.Equal(t, want, slices.Compact(got))
			require.Equal(t, len(r.hits(sites)), g.Status().Frames)
		})
	}
}

func TestBreakpointsInsidePatches(t *testing.T) {
	t.Parallel()
	for _, command := range []string{"break", "hbreak"} {
		t.Run(command, func(t *testing.T) {
			t.Parallel()
			r := controlBuild.launch(t)
			g := r.gdb()
			sites := r.module.Instructions("t_computed_goto")
			probed := gdbtest.Sample(sites, len(sites)/2, 1)
			g.Do(traceEach(probed) + "tstart\nbreak checkpoint")
			if command == "hbreak" && !hasDebugRegisters(t) {
				require.Contains(t, g.Fail("hbreak t_computed_goto\ncontinue"), "Cannot insert hardware breakpoint")
				return
			}
			for _, in := range sites {
				g.Do(fmt.Sprintf("%s *%#x", command, in.Addr))
				for range r.hits([]gdbtest.Instruction{in}) {
					require.Contains(t, g.Do("continue\nbacktrace"), " in main ")
					require.EqualValues(t, in.Addr, g.Int("$pc"), "%v", in)
				}
				require.Contains(t, g.Do("continue\ndelete $bpnum"), "checkpoint ()", "%v", in)
			}
			g.Do("tstop")
			require.Equal(t, len(sites)*len(r.hits(probed)), g.Status().Frames)
		})
	}
}

func TestAddressInsideAnInstructionIsRefused(t *testing.T) {
	t.Parallel()
	r := classesBuild.launch(t)
	g := r.gdb()
	in := r.module.Instructions("t_rip_relative")[1]
	out := g.Fail(fmt.Sprintf("trace *%#x\ntstart", in.Addr+2))
	require.Contains(t, out, fmt.Sprintf("%#x", in.Addr))
	require.Contains(t, out, fmt.Sprintf("%#x", in.Addr+uint64(in.Length)))
	require.False(t, g.Status().Running)
	require.Contains(t, g.Do("delete\ntbreak checkpoint\ncontinue"), "checkpoint ()")
	require.Empty(t, gdbtest.ChangedCode(t, r.server.Program()))
}

func TestRestartableSequencesAreLeftAlone(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"-pie", "-no-pie"} {
		r := roundsBuild{source: "rseq.c", flags: []string{"testdata/rounds/rseq.S", flag}}.launch(t)
		g := r.gdb()
		sequence, after := r.sites[2:6], r.sites[6].Addr
		for _, in := range sequence {
			require.Regexp(t, fmt.Sprintf("rseq.*%#x", after), g.Fail(fmt.Sprintf("trace *%#x\ntstart", in.Addr)))
			g.Do("delete")
		}
		g.Do(traceEach([]gdbtest.Instruction{r.sites[1], r.sites[6]}) + "tbreak checkpoint\ntstart")
		for _, addr := range gdbtest.ChangedCode(t, r.server.Program()) {
			require.False(t, sequence[0].Addr <= addr && addr < after, "%#x has changed", addr)
		}
		g.Do("continue\ntstop")
		require.Equal(t, 2, g.Status().Frames)
	}
}

func TestProbesPreserveMachineState(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		program := gdbtest.Compile(t, "testdata/rounds/state.c", "testdata/rounds/state.S")
		g := gdbtest.Serve(t, append(kind.flags, gdbtest.AnyPort, program)...).GDB(program)
		g.Do("tvariable $n\nbreak checkpoint\ncontinue")
		for _, c := range []struct {
			condition, action string
			frames            int
		}{
			{"", "collect $regs", 9},
			{"if $rcx == 0", "collect $regs", 0},
			{"if $rcx * $rdx / ($rsi | 1) % 7 != 99 && ($r8 << ($r9 & 3)) != 0", "collect large, $xmm3, $st0", 9},
			{"", "collect/s (char *) &message", 9},
			{"", "collect $trace_timestamp, *(long *) $rbx, *(long *) 0x7000", 9},
			{"if *(long *) $rbx", "collect $rax", 0},
			{"", "teval $n = $n + $r15 / ($rbp - $rbp)\ncollect $rax", 9},
		} {
			for _, site := range []string{"long_site", "short_site"} {
				g.Do(fmt.Sprintf("ftrace *&%s %s\nactions\n%s\nend\ntstart", site, c.condition, c.action))
				require.Contains(t, g.Do("continue"), "checkpoint ()", "%s %+v", site, c)
				g.Do("tstop\ndelete tracepoints")
				require.Equal(t, c.frames, g.Status().Frames, "%s %+v", site, c)
			}
		}

		g.Do("ftrace *&long_site\nactions\ncollect $regs, $xmm0\nend\ntstart\ncontinue\ntstop\ntfind 8")
		for i, name := range strings.Fields("rax rbx rcx rdx rsi rdi rbp r8 r9 r10 r11 r12 r13 r14 r15") {
			require.Equal(t, 0x0101010101010101*int64(i+1), g.Int("$"+name), name)
		}
		require.EqualValues(t, 0xcd5, g.Int("(int) $eflags")&0xcd5)
		require.EqualValues(t, (160*7+8)%256, g.Int("$xmm0.v16_int8[0]")&0xff)
	})
}

func TestGoProgramWithProbesInItsRuntime(t *testing.T) {
	t.Parallel()
	const rounds = 5
	program := gdbtest.CompileGo(t, "testdata/goroutines")
	server := gdbtest.Launch(t, program, fmt.Sprint(rounds))
	module := gdbtest.FindModule(t, server.Program(), "goroutines")
	sites := module.Instructions("main.counted")[:1]
	for _, function := range []string{
		"main.descend", "main.spin", "main.load", "main.build", "main.backtraceOfPanic",
		"runtime.morestack", "runtime.newstack", "runtime.copystack", "runtime.asyncPreempt", "runtime.sigtramp",
		"runtime.gogo", "runtime.mcall", "runtime.futex.", "runtime.clone", "runtime.gopanic",
	} {
		sites = append(sites, module.Instructions(function)...)
	}
	c := server.Dial()
	c.PassSignals()
	c.Circular(1 << 20)
	c.RunTo(module.Symbol("main.checkpoint"))
	c.StartRun(gdbtest.Addresses(sites), "R1")
	c.RunTo(module.Symbol("os.(*File).Write"))
	probes := c.Probes()
	require.Equal(t, rounds*4*100, probes[0].Hits)
	require.Greater(t, jumpShare(probes), 0.9)
	require.Regexp(t, "^W0+($|;)", c.Request("vCont;c"))
	server.Expect("results are right")
}

package kernel

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"runtime"
	"testing"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/axtest"
	"github.com/tpserver/tpserver/internal/guest"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/target"
	"github.com/tpserver/tpserver/target/kernel/internal/bpfgen"
)

var (
	seeds   = flag.Uint64("seeds", 150, "how many random runs to compare with the interpreter")
	inGuest = flag.Bool("in-guest", false, "run here, and not in a guest")
)

// runInGuest builds these tests as a static program, and runs the current one in a guest.
func runInGuest(t *testing.T) {
	program := filepath.Join(t.TempDir(), "test")
	build := exec.Command("go", "test", "-c", "-ldflags=-s -w", "-o", program)
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	out, err := build.CombinedOutput()
	require.NoError(t, err, "%s", out)
	g := guest.Boot(t, guest.Config{Files: map[string]string{"/test": program}})
	output := g.Run(t, fmt.Sprintf("/test -test.v -test.run '^%s$' -in-guest -seeds %d", t.Name(), *seeds))
	require.Contains(t, output, "--- PASS: "+t.Name())
	t.Log(output)
}

const (
	probePC  = 0xffffffff81234560
	probeCPU = 1
	dataSize = 2 * pageSize
)

// rig runs programs on request, in the calling thread, with registers that it chooses.
type rig struct {
	*testing.T
	k *kernel
	// memories has one region of the process and one of the kernel.
	memories  []axtest.Region
	threads   *ebpf.Map
	task      uint64
	reference []byte

	ops            map[ir.Op]bool
	stops          map[frames.Stop]bool
	counts         [frames.Passes + 1]uint64
	runs, wrapping int
}

func TestCodeAgreesWithInterpreter(t *testing.T) {
	if !*inGuest {
		runInGuest(t)
		return
	}
	r := newRig(t)
	for seed := range *seeds {
		r.compareRun(seed)
	}
	for op := range ir.PutEvent {
		require.True(t, r.ops[op], "no code had %v", op)
	}
	for _, stop := range []frames.Stop{frames.Running, frames.StopFull, frames.StopPassCount, frames.StopCountdown} {
		require.True(t, r.stops[stop], "no run ended with reason %d", stop)
	}
	require.NotContains(t, r.counts, uint64(0))
	require.NotZero(t, r.wrapping)
	require.Greater(t, r.runs, int(*seeds)*2/3)
	t.Logf("%d runs: %d hits, %d drops, %d faults", r.runs, r.counts[frames.Hits], r.counts[frames.Drops], r.counts[frames.Faults])
}

func newRig(t *testing.T) *rig {
	runtime.LockOSThread()
	var cpus unix.CPUSet
	cpus.Set(probeCPU)
	require.NoError(t, unix.SchedSetaffinity(0, &cpus))
	r := &rig{T: t, k: newKernel(Options{}), reference: make([]byte, 8<<20), ops: map[ir.Op]bool{}, stops: map[frames.Stop]bool{}}
	require.NoError(t, r.k.open())
	var err error
	r.task, _, err = r.k.memory.self()
	require.NoError(t, err)
	r.threads, err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Hash, KeySize: 8, ValueSize: bpfgen.ThreadVariablesSize, MaxEntries: 1})
	require.NoError(t, err)

	guarded, err := unix.Mmap(-1, 0, dataSize+2*pageSize, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANON)
	require.NoError(t, err)
	own := guarded[pageSize:][:dataSize]
	require.NoError(t, unix.Mprotect(own, unix.PROT_READ|unix.PROT_WRITE))

	array, err := newSharedArray(dataSize)
	require.NoError(t, err)
	t.Cleanup(func() { _ = array.Close() })
	locator, err := loadProgram(ebpf.RawTracepoint, asm.Instructions{
		asm.LoadMapValue(asm.R1, array.FD(), 0), asm.StoreMem(asm.R1, 0, asm.R1, asm.DWord), asm.Mov.Imm(asm.R0, 0), asm.Return(),
	})
	require.NoError(t, err)
	_, err = locator.Run(&ebpf.RunOptions{})
	require.NoError(t, err)
	r.memories = []axtest.Region{{Addr: uint64(uintptr(unsafe.Pointer(&own[0]))), Data: own}, {Addr: le.Uint64(array.bytes), Data: array.bytes}}
	return r
}

// exists reports whether an address holds anything, in the kernel or in this process.
func (r *rig) exists(addr uint64) bool {
	var one [1]byte
	if bpfgen.InKernel(addr) {
		return r.k.memory.readAll(addr, one[:]) == nil
	}
	n, _ := unix.ProcessVMReadv(os.Getpid(), []unix.Iovec{{Base: &one[0], Len: 1}}, []unix.RemoteIovec{{Base: uintptr(addr), Len: 1}}, 0)
	return n == 1
}

// compareRun makes a few hits of up to three random probes, in a random buffer.
func (r *rig) compareRun(seed uint64) {
	memory := r.memories[seed%2]
	options := axtest.Options{
		Memory: memory, Stack: true, Lacks: amd64.All &^ (amd64.PC | amd64.General),
		Contexts: []ir.VariableKind{ir.CPU, ir.PID, ir.TID, ir.Task},
	}
	if seed%5 != 0 {
		options.PC = probePC
	}
	for n := range amd64.DS {
		options.Registers = append(options.Registers, n)
	}
	g := axtest.NewGenerator(seed, options)
	g.Fill(memory.Data)

	config, explanation := frames.Config{Streaming: g.IntN(5) == 0}, fmt.Sprintf("seed %d\n", seed)
	var hits []*bpfgen.Hit
	for i := range 1 + g.IntN(3) {
		d := g.Definition()
		p, err := agentexpr.Compile(d)
		require.NoError(r, err, "seed %d: %v", seed, d.Sources)
		hit := &bpfgen.Hit{Program: p, Policy: frames.Policy{Source: i, Tracepoint: i + 1, Optional: p.Optional, PassSource: g.IntN(i + 1)}}
		if g.IntN(8) == 0 {
			hit.Policy.PassCount = 1 + g.Uint64N(6)
		}
		if hit.Uses(ir.Aggregation) {
			config.Aggregations = axtest.Slots
		}
		hits, config.LargestFrame = append(hits, hit), max(config.LargestFrame, p.Shape.Size)
		explanation += fmt.Sprintf("%v\n%s", d.Sources, ir.Text(p.Code))
	}
	config.Size = []int{1 << 17, config.LargestFrame * g.IntN(6)}[g.IntN(2)]
	live, err := r.k.begin(target.RunOptions{Buffer: config})
	require.NoError(r, err)
	defer live.Close()
	live.env.Server, live.env.Threads, live.env.PerCPU = 0, r.threads.FD(), bpfgen.PerCPU{}
	_ = r.threads.Delete(r.task)

	got := live.Buffer()
	clear(r.reference[:got.Total])
	want, circular := frames.NewBuffer(r.reference[:got.Total], got.Layout), g.IntN(3) == 0
	writer := want.NewWriter(0, 0)
	var programs []*ebpf.Program
	for _, hit := range hits {
		for _, b := range []*frames.Buffer{got, want} {
			b.SetCircular(circular)
			source := axtest.Source(hit.Policy.Tracepoint, hit.Program)
			source.Missing = hit.Hook.Missing()
			_, err := b.AddSource(source)
			require.NoError(r, err)
		}
		program := r.load(hit, &live.env, explanation)
		defer program.Close()
		programs = append(programs, program)
	}

	for round := range uint64(6) {
		m, strayed := r.machine(g, memory), false
		m.Reading = func(addr uint64, _ int) { strayed = strayed || addr-memory.Addr >= dataSize && r.exists(addr) }
		for i, hit := range hits {
			hit.Program.Interpret(m, want, writer, &hit.Policy, frames.Stamp{Ticks: round*8 + uint64(i), TID: unix.Gettid(), CPU: probeCPU})
			_, err := programs[i].Run(&ebpf.RunOptions{Context: ptRegs(&m.Regs.General)})
			require.NoError(r, err)
		}
		if strayed { // into memory that the interpreter was not given
			return
		}
	}
	expected, actual := axtest.Observe(want, 0), axtest.Observe(got, 0)
	var variables [frames.MaxThreadVariables]uint64
	_ = r.threads.Lookup(r.task, &variables)
	if actual.PerThread = variables[:axtest.Slots]; !reflect.DeepEqual(expected, actual) {
		require.Equal(r, expected, actual, explanation)
	}
	require.Zero(r, got.Word(got.WriterOffset(probeCPU*bpfgen.Levels)+frames.WriterBusy).Load())
	r.credit(hits, &expected, want)
}

// load has the verifier check the code as a kprobe's. The kernel runs that kind only at a kprobe,
// so the same code is loaded again as the one kind that takes a context of any size on request.
func (r *rig) load(hit *bpfgen.Hit, env *bpfgen.Environment, explanation string) *ebpf.Program {
	code, err := bpfgen.Compile(hit, env)
	require.NoError(r, err, explanation)
	program, err := loadProgram(ebpf.Kprobe, code)
	if err != nil {
		r.Fatalf("%+v\n%s%s", err, explanation, bpfgen.Listing(code))
	}
	require.NoError(r, program.Close())
	program, err = ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.Syscall, Flags: unix.BPF_F_SLEEPABLE, Instructions: code, License: "Dual MIT/GPL"})
	require.NoError(r, err)
	return program
}

func (r *rig) machine(g *axtest.Generator, memory axtest.Region) *axtest.Machine {
	m := g.Machine()
	regs := &m.Regs.General
	regs[amd64.RSP] = memory.Addr + pageSize/2 + g.Uint64N(dataSize-pageSize/2)
	regs[amd64.RIP], regs[amd64.EFLAGS], regs[amd64.CS], regs[amd64.SS] = probePC, uint64(g.Uint32()), 0x10, 0x18
	m.Contexts = map[ir.VariableKind]uint64{ir.CPU: probeCPU, ir.PID: uint64(os.Getpid()), ir.TID: uint64(unix.Gettid()), ir.Task: r.task}
	return m
}

func ptRegs(regs *[amd64.NumGeneral]uint64) (saved []uint64) {
	const origRAX = amd64.RAX // no probe reads it
	for _, n := range []int{
		amd64.R15, amd64.R14, amd64.R13, amd64.R12, amd64.RBP, amd64.RBX, amd64.R11, amd64.R10, amd64.R9, amd64.R8,
		amd64.RAX, amd64.RCX, amd64.RDX, amd64.RSI, amd64.RDI, origRAX, amd64.RIP, amd64.CS, amd64.EFLAGS, amd64.RSP, amd64.SS,
	} {
		saved = append(saved, regs[n])
	}
	return saved
}

// credit is only for programs that got past their condition.
func (r *rig) credit(hits []*bpfgen.Hit, o *axtest.Outcome, b *frames.Buffer) {
	r.runs, r.stops[o.Stop] = r.runs+1, true
	if b.Word(frames.TicketOffset).Load() > uint64(b.Chunks) {
		r.wrapping++
	}
	for i, hit := range hits {
		for counter, n := range o.Counters[i] {
			r.counts[counter] += n
		}
		for _, in := range hit.Program.Code {
			r.ops[in.Op] = r.ops[in.Op] || o.Counters[i][frames.Hits] > 0
		}
	}
}

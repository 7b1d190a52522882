// Package bpfgen lowers the IR of a hit to eBPF. It makes no system calls.
//
// The verifier follows every path, and merges two only if it knows the same of both. So the code
// tells it nothing: whatever is compared, or depends on the path taken, is first xored with a zero
// that was read from memory. All paths then look alike where they join, and the work of verifying
// grows with the length of a program and not with its number of paths.
//
// Only the instructions and helpers of Linux 6.1 are used.
package bpfgen

import (
	"slices"

	"github.com/cilium/ebpf/asm"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/ir"
)

const (
	// Levels is the number of writers that each CPU has: for a task, a soft interrupt, a hard
	// one and an NMI. A hit takes the first that is not busy.
	Levels = 4
	// Slack is the room that the buffer's map needs after Layout.Total. It stays zero.
	Slack = 2 * pageSize
	// MaxMap bounds the size of that map, since the verifier allows no greater offset in a pointer.
	MaxMap = 1 << 29

	// PerCPUBase and CycleCounter are offsets in a CPU's first writer. They hold the base of its
	// per-CPU data, and the address at which its event in Environment.Cycles keeps the last reading.
	PerCPUBase   = frames.WriterPrivate
	CycleCounter = frames.WriterPrivate + 8

	// ThreadVariablesSize is the size of a value in Environment.Threads.
	ThreadVariablesSize = 8 * frames.MaxThreadVariables

	pageSize = 4096
)

// Writers is the number of writers for that many CPUs. The last is for hits that find none free.
func Writers(cpus int) int { return cpus*Levels + 1 }

// Environment is what all the programs of one run have compiled in.
type Environment struct {
	// Layout has a Base and a Lease of 0.
	Layout *frames.Layout
	// Buffer, Threads and Cycles are descriptors of maps: an array of one element, a hash table
	// by the address of a task, and an array of perf events. The last two are needed only by code
	// that uses per-thread variables or $rdtsc.
	Buffer, Threads, Cycles int
	// Server is the process whose hits are ignored, or 0.
	Server int
	// Epoch is what to add to CLOCK_MONOTONIC to count nanoseconds from 1970.
	Epoch  uint64
	PerCPU PerCPU
}

// PerCPU locates the kernel's per-CPU data. It is zero if that is unknown.
type PerCPU struct {
	// GDB takes the variables to be at the Size bytes from Start. On each CPU they are Offset
	// on from its PerCPUBase.
	Start, Size, Offset uint64
	// PreemptCount counts from PerCPUBase. It is 0 if it is unknown.
	PreemptCount uint64
}

// Hit is one probe.
type Hit struct {
	Program *agentexpr.Program
	Policy  frames.Policy
	Hook    Hook
}

// Uses reports whether the code has a variable of that kind.
func (h *Hit) Uses(kind ir.VariableKind) bool {
	return slices.ContainsFunc(h.Program.Code, func(in ir.Inst) bool {
		return ir.Context <= in.Op && in.Op <= ir.Sample && in.Var.Kind == kind
	})
}

// These registers survive calls of helpers.
const (
	// context points to the traced code's registers or arguments.
	context = asm.R6
	// frame and writer are set from Admit to Commit.
	frame, writer = asm.R7, asm.R8
	// zero is the one that the verifier does not know.
	zero = asm.R9
)

// Offsets on the stack. The values of the IR follow.
const (
	// slotData takes what helpers read, and slotKey what they look up.
	slotData = -24
	slotKey  = slotData - 8*iota
	slotAddress
	slotCopied
	slotPiece
	slotPieces
	slotRecord
	slotWatchValue
	slotWatchPrevious
	slotValues
)

// relayEvery spaces the stops for long jumps. The kernel makes code longer when it inlines helpers.
const relayEvery = 8000

type generator struct {
	assembler
	*Hit
	env *Environment

	labels []label
	// end is the epilogue, and abort is for a bound that only the verifier doubts.
	end, abort label
	// homes has the place of each value on the stack.
	homes []int
}

func newGenerator(h *Hit, env *Environment) *generator {
	g := &generator{Hit: h, env: env}
	g.alu(asm.Mov, context, r1)
	g.shared(r1, env.Layout.Total)
	g.load(u64, zero, r1, 0)
	return g
}

// Compile returns the program of a probe. Its errors are meant for the user.
func Compile(h *Hit, env *Environment) (asm.Instructions, error) {
	g := newGenerator(h, env)
	g.labels, g.homes = make([]label, h.Program.Labels+1), allocate(h.Program)
	g.enter()
	relayed := 0
	for i := range h.Program.Code {
		if g.size-relayed > relayEvery {
			g.relayAll()
			relayed = g.size
		}
		g.instruction(&h.Program.Code[i])
	}
	g.place(&g.end)
	g.leave()
	g.place(&g.abort)
	g.exit(h.Hook.result())
	return g.code, g.err
}

// allocate gives each value a slot that no other has during its lifetime.
func allocate(p *agentexpr.Program) []int {
	lives := ir.Lifetimes(p.Code, p.Values)
	homes := make([]int, len(lives))
	var busyUntil []int
	for i := range p.Code {
		value := p.Code[i].Dst
		if value == 0 || homes[value] != 0 {
			continue
		}
		slot := slices.IndexFunc(busyUntil, func(end int) bool { return end <= i })
		if slot < 0 {
			slot, busyUntil = len(busyUntil), append(busyUntil, 0)
		}
		homes[value], busyUntil[slot] = slotValues-8*slot, lives[value].To
	}
	return homes
}

func (g *generator) relayAll() {
	over := new(label)
	g.jump(over)
	for i := range g.labels {
		g.relay(&g.labels[i])
	}
	g.relay(&g.end)
	g.relay(&g.abort)
	g.place(over)
}

func (g *generator) instruction(in *ir.Inst) {
	to := &g.labels[in.Label]
	switch in.Op {
	case ir.Mark:
		g.place(to)
	case ir.Jump:
		g.jump(to)
	case ir.Branch:
		g.compare(in, to)
	case ir.Guard:
		g.guard(to)
	case ir.Admit:
		g.admit(to)
	case ir.Commit:
		g.commit()
	case ir.CountFault:
		g.count(frames.Faults)
	case ir.Load:
		g.loadMemory(in, to)
	case ir.Context:
		g.contextValue(in.Var.Kind)
	case ir.GetVariable, ir.SetVariable, ir.AddVariable:
		g.variable(in)
	case ir.Sample:
		g.sample(in)
	case ir.Switch:
		g.switchTracepoint(in)
	case ir.StopAfter:
		g.stopAfter(in)
	case ir.PutValue, ir.PutMemory, ir.PutString, ir.PutStack, ir.PutEvent:
		g.put(in, to)
	default:
		g.arithmetic(in, to)
	}
	if in.Dst != 0 { // every instruction leaves its result in r0
		g.store(u64, stack, g.homes[in.Dst], r0)
	}
}

// operand loads dst, and changes no other register.
func (g *generator) operand(dst asm.Register, o ir.Operand) {
	switch o.Kind {
	case ir.Constant:
		g.constant(dst, o.N)
	case ir.Register:
		g.register(dst, int(o.N))
	case ir.Temp:
		g.load(u64, dst, stack, g.homes[o.N])
	}
}

// hide makes the verifier forget what it knows of a number.
func (g *generator) hide(r asm.Register) { g.alu(asm.Xor, r, zero) }

// hidden is operand and hide.
func (g *generator) hidden(dst asm.Register, o ir.Operand) {
	g.operand(dst, o)
	g.hide(dst)
}

// shared points dst into the buffer.
func (g *generator) shared(dst asm.Register, offset int) {
	g.emit(asm.LoadMapValue(dst, g.env.Buffer, uint32(offset)))
}

// sharedAt points dst at offset+index in the buffer. The verifier then knows
// that index is at most limit, and a multiple of 8 as atomic instructions need.
func (g *generator) sharedAt(dst asm.Register, offset int, index asm.Register, limit int) {
	g.hide(index)
	g.imm(asm.And, index, -8)
	g.jumpIf(index, asm.JGT, limit, &g.abort)
	g.shared(dst, offset)
	g.alu(asm.Add, dst, index)
}

// cpus is the number of CPUs that have writers.
func (g *generator) cpus() int { return g.env.Layout.Writers / Levels }

// perCPU points r1 at offset in this CPU's element of an array in the buffer.
func (g *generator) perCPU(offset, stride int) {
	g.call(asm.FnGetSmpProcessorId)
	g.imm(asm.Mul, r0, stride)
	g.sharedAt(r1, offset, r0, (g.cpus()-1)*stride)
}

// inFirstWriter points r1 at offset from this CPU's first writer.
func (g *generator) inFirstWriter(offset int) {
	g.perCPU(g.env.Layout.WritersOffset+offset, Levels*frames.WriterSize)
}

// increment adds 1 to the word at r1.
func (g *generator) increment() {
	g.imm(asm.Mov, r2, 1)
	g.atomic(asm.AddAtomic, u64, r1, 0, r2)
}

func (g *generator) count(c frames.Counter) {
	g.shared(r1, frames.CounterOffset(g.Policy.Source, c))
	g.increment()
}

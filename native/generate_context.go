package native

import (
	"slices"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/native/internal/asm"
)

// cpuSegment is the selector of the segment whose limit Linux sets to each CPU's number and node.
const cpuSegment = 15<<3 | 3

// migrationTicks is too short a time for a thread to leave one CPU and run on another, which
// takes two context switches. It is half a microsecond on the slowest counters.
const migrationTicks = 512

func (g *generator) context(in *ir.Inst) {
	switch in.Var.Kind {
	case ir.PID:
		g.emit(asm.Mov.L(rax, asm.Imm(g.PID)))
	case ir.TID:
		g.emit(asm.Mov.L(rax, asm.GS.At(frames.WriterTID)))
	case ir.CPU:
		g.emit(asm.Mov.Q(rax, g.hitCPU()))
	case ir.Cycles:
		g.fetchTicks(asm.Rdtsc)
	case ir.Clock:
		g.fetchClock(0)
	case ir.Timestamp:
		g.borrow(rcx)
		g.fetchClock(g.Clock.Epoch)
		g.emit(asm.Mov.L(rcx, asm.Imm(1000)), asm.Xor.L(rdx, rdx), asm.Div.Q(rcx))
	}
	g.move(g.home(in), rax)
}

// fetchTicks puts the time-stamp counter in rax, and changes rdx. A program can forbid
// reading the counter, and then the hit is lost to a fault.
func (g *generator) fetchTicks(read asm.Inst) {
	g.borrow(rdx)
	if g.abandoned[g.stack.admitted] == 0 {
		g.abandoned[g.stack.admitted] = g.slowPath(g.abandon)
	}
	g.emit(read.OnFault(g.abandoned[g.stack.admitted]), asm.Shl.Q(rdx, asm.Imm(32)), asm.Or.Q(rax, rdx))
}

// abandon ends the hit as a fault, and leaves its frame uncommitted.
func (g *generator) abandon() {
	g.count(frames.Faults)
	if g.stack.admitted {
		g.setBusy(0)
		g.emit(asm.Jump(g.finish))
	} else {
		g.emit(asm.Jump(g.leave))
	}
}

// fetchClock mirrors Clock.At, and adds to the result.
func (g *generator) fetchClock(plus uint64) {
	g.fetchTicks(asm.Rdtsc)
	g.apply(asm.Sub, rax, asm.Imm(g.Clock.Ticks))
	g.emit(
		asm.Mov.Q(rdx, asm.Imm(g.Clock.Scale)),
		asm.Mul.Q(rdx),
		asm.Shr.Q(rax, asm.Imm(32)),
		asm.Shl.Q(rdx, asm.Imm(32)),
		asm.Or.Q(rax, rdx),
	)
	g.apply(asm.Add, rax, asm.Imm(g.Clock.Nanoseconds+plus))
}

// firstCPUUse returns the index of the first instruction that depends on the CPU, or -1.
// All of them and the frame share one reading, hitCPU, even if the thread moves meanwhile.
func (g *generator) firstCPUUse() int {
	return slices.IndexFunc(g.Program.Code, func(in ir.Inst) bool { return in.Var.Kind == ir.PerCPU || in.Var.Kind == ir.CPU })
}

func (g *generator) hitCPU() asm.Mem { return g.stack.word(cpuWord) }

// noteCPU fills hitCPU. It is called before the condition and before the actions,
// and does so only before the first of the two that needs it.
func (g *generator) noteCPU() {
	use := g.firstCPUUse()
	if use < 0 || g.stack.admitted != slices.ContainsFunc(g.Program.Code[:use], isAdmit) {
		return
	}
	if g.cpu.RDPID {
		g.rdpid()
	} else {
		g.fetchTicksAndCPU(func() {})
	}
	g.emit(asm.Mov.Q(g.hitCPU(), rax))
}

// stamp stores the time, and puts the CPU's number in rax.
func (g *generator) stamp(time asm.Mem) {
	store := func() { g.emit(asm.Mov.Q(time, rax)) }
	if g.firstCPUUse() < 0 {
		g.fetchTicksAndCPU(store)
		return
	}
	g.fetchTicks(asm.Rdtsc)
	store()
	g.emit(asm.Mov.Q(rax, g.hitCPU()))
}

func dropNode(r asm.Reg) asm.Inst { return asm.And.L(r, asm.Imm(frames.CPUMask)) }

func (g *generator) rdpid() { g.emit(asm.Rdpid.L(rax), dropNode(rax)) }

// fetchTicksAndCPU has the time in rax for withTicks, and leaves the CPU's number there.
func (g *generator) fetchTicksAndCPU(withTicks func()) {
	if g.cpu.RDPID {
		g.fetchTicks(asm.Rdtsc)
		withTicks()
		g.rdpid()
		return
	}
	// The other ways are slower than the counter, so they run only if the thread may have moved since it last looked.
	last, cpu, brisk := asm.GS.At(frames.WriterTicks), asm.GS.At(frames.WriterCPU), asm.GS.At(frames.WriterBrisk)
	compareGap := []asm.Inst{asm.Mov.Q(rdx, rax), asm.Sub.Q(rdx, last), asm.Cmp.Q(rdx, asm.Imm(migrationTicks))}
	known := g.label()
	g.borrow(rdx)
	var look asm.Label
	if g.cpu.RDTSCP {
		// A thread whose last gap was long goes here at once, and reads the counter only once.
		g.borrow(rcx)
		look = g.slowPath(func() {
			g.fetchTicks(asm.Rdtscp)
			g.emit(dropNode(rcx), asm.Mov.L(cpu, rcx))
			g.emit(compareGap...)
			g.emit(asm.Below.Set(brisk), asm.Jump(known))
		})
		g.emit(asm.Cmp.B(brisk, asm.Imm(0)), asm.Equal.Jump(look))
	} else {
		look = g.slowPath(func() {
			g.emit(asm.Mov.L(rdx, asm.Imm(cpuSegment)), asm.Lsl.L(rdx, rdx), dropNode(rdx))
			g.emit(asm.Mov.L(cpu, rdx), asm.Jump(known))
		})
	}
	g.fetchTicks(asm.Rdtsc)
	g.emit(compareGap...)
	g.emit(asm.AboveEqual.Jump(look), asm.Mark(known), asm.Mov.Q(last, rax))
	withTicks()
	g.emit(asm.Mov.L(rax, cpu))
}

// fetchFSBase puts fs_base in rax, or goes to unknown. Without rdfsbase it relies on the
// ELF TLS ABI, by which the word at fs_base points at itself. Not every runtime follows that.
func (g *generator) fetchFSBase(unknown asm.Label) {
	if g.cpu.FSGSBase {
		g.emit(asm.Rdfsbase.Q(rax))
		return
	}
	g.emit(
		asm.Mov.Q(rax, asm.FS.At(0)).OnFault(unknown),
		asm.Cmp.Q(rax, asm.Imm(ir.NullPage)),
		asm.Below.Jump(unknown),
		asm.Cmp.Q(rax, rax.At(0)).OnFault(unknown),
		asm.NotEqual.Jump(unknown),
	)
}

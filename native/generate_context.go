package native

import (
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
	g.count(g.Policy.Source, frames.Faults)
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

// usesCPU reports whether the actions depend on the CPU. They and the frame then
// share one reading, hitCPU, even if the thread moves meanwhile.
func (g *generator) usesCPU() bool {
	return g.has(func(in *ir.Inst) bool { return in.Var.Kind == ir.PerCPU || in.Var.Kind == ir.CPU })
}

func (g *generator) hitCPU() asm.Mem { return g.stack.word(cpuWord) }

// fetchCPU puts the CPU's number in rax.
func (g *generator) fetchCPU() {
	if g.cpu.RDPID {
		g.emit(asm.Rdpid.L(rax))
	} else {
		g.emit(asm.Mov.L(rax, asm.Imm(cpuSegment)), asm.Lsl.L(rax, rax))
	}
	g.emit(asm.And.L(rax, asm.Imm(frames.CPUMask)))
}

// stamp stores the time, and puts the CPU's number in rax. It changes rcx and rdx.
func (g *generator) stamp(time asm.Mem) {
	if g.cpu.RDTSCP && !g.cpu.RDPID && !g.usesCPU() {
		g.fetchTicks(asm.Rdtscp)
		g.emit(asm.Mov.Q(time, rax), asm.Mov.L(rax, rcx), asm.And.L(rax, asm.Imm(frames.CPUMask)))
		return
	}
	g.fetchTicks(asm.Rdtsc)
	g.emit(asm.Mov.Q(time, rax))
	switch {
	case g.usesCPU():
		g.emit(asm.Mov.Q(rax, g.hitCPU()))
	case g.cpu.RDPID:
		g.fetchCPU()
	default: // lsl is slow, so it runs only if the thread may have moved since its last frame
		last, cpu := asm.GS.At(frames.WriterTicks), asm.GS.At(frames.WriterCPU)
		g.emit(asm.Mov.Q(rdx, rax), asm.Sub.Q(rax, last), asm.Mov.Q(last, rdx), asm.Cmp.Q(rax, asm.Imm(migrationTicks)))
		g.rarely(asm.AboveEqual, func() {
			g.fetchCPU()
			g.emit(asm.Mov.L(cpu, rax))
		})
		g.emit(asm.Mov.L(rax, cpu))
	}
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

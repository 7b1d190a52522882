package native

import (
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/native/internal/asm"
)

// place locates a variable. It changes rax.
func (g *generator) place(v ir.Variable) asm.Mem {
	switch v.Kind {
	case ir.PerThread:
		return asm.GS.At(frames.WriterVariables + 8*v.Slot)
	case ir.PerCPU:
		g.emit(
			asm.Mov.Q(rax, g.hitCPU()),
			asm.And.L(rax, asm.Imm(g.Layout.CPUs-1)),
			asm.Imul.L(rax, rax, asm.Imm(frames.CPUStride)),
		)
		g.apply(asm.Add, rax, g.address(frames.CPUVariableOffset(v.Slot)))
		return rax.At(0)
	}
	return g.shared(rax, frames.VariableOffset(v.Slot))
}

func (g *generator) variable(in *ir.Inst) {
	if in.Op == ir.GetVariable {
		word := g.place(in.Var)
		g.move(g.home(in), word)
		return
	}
	if in.Var.Kind == ir.PerCPU || in.Dst != 0 {
		g.borrow(rdx)
	}
	a := g.operand(in.A)
	word := g.place(in.Var)
	// A thread can be preempted, so a CPU's variable needs the lock as well.
	atomic := func(add asm.Inst) asm.Inst {
		if in.Var.Kind == ir.PerThread {
			return add
		}
		return add.Locked()
	}
	switch {
	case in.Op == ir.SetVariable:
		g.apply(asm.Mov, word, a)
	case in.Dst == 0:
		if !direct(a) {
			a = g.inRegister(a, rdx)
		}
		g.emit(atomic(asm.Add.Q(word, a)))
	default:
		g.move(rdx, a)
		g.emit(atomic(asm.Xadd.Q(word, rdx)))
		g.apply(asm.Add, rdx, a)
		g.move(g.home(in), rdx)
	}
}

// switchTracepoint mirrors frames.Buffer.Switch.
func (g *generator) switchTracepoint(in *ir.Inst) {
	g.borrow(rdx)
	number, ignored := g.inRegister(g.operand(in.A), rdx), g.label()
	g.emit(asm.Cmp.Q(number, asm.Imm(frames.MaxTracepoint)), asm.Above.Jump(ignored))
	g.emit(asm.Mov.B(g.shared(rax, frames.SwitchesOffset).Indexed(number, 0), asm.Imm(1-in.Size)), asm.Mark(ignored))
}

// stopAfter mirrors frames.Buffer.StopAfter.
func (g *generator) stopAfter(in *ir.Inst) {
	g.borrow(rcx, rdx)
	g.move(rdx, g.operand(in.A))
	done := g.label()
	g.emit(
		asm.Xor.L(rax, rax),
		asm.Test.Q(rdx, rdx),
		asm.Negative.Move(rdx, rax),
		asm.Mov.Q(rcx, asm.Imm(frames.CountdownArmed-1)),
		asm.Cmp.Q(rdx, rcx),
		asm.Above.Move(rdx, rcx),
		asm.Lea.Q(rdx, rdx.At(1).Indexed(rcx, 0)),
	)
	g.emit(asm.Cmpxchg.Q(g.shared(rcx, frames.CountdownOffset), rdx).Locked(), asm.NotEqual.Jump(done))
	g.apply(asm.Cmp, rdx, asm.Imm(frames.CountdownArmed))
	g.emit(asm.NotEqual.Jump(done))
	g.stop(frames.StopCountdown)
	g.emit(asm.Mark(done))
}

package native

import (
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/native/internal/asm"
)

// admit mirrors frames.Buffer.Admit and the first half of frames.Writer.Act.
func (g *generator) admit() {
	if g.passCount != 0 {
		g.borrow(rcx, rdx)
		g.emit(asm.Mov.L(rax, asm.Imm(1)))
		g.emit(asm.Xadd.Q(g.counter(rcx, frames.Passes), rax).Locked())
		g.apply(asm.Cmp, rax, asm.Imm(g.passCount-1))
		g.rarely(asm.AboveEqual, func() {
			g.emit(asm.Above.Jump(g.finish))
			g.stop(frames.StopPassCount)
		})
	}
	g.noteCPU()
	shape := &g.Program.Shape
	if shape.Size == 0 {
		return
	}
	g.borrow(rcx, rdx, frame)
	g.countDown()
	g.setBusy(1)
	dropped, reserved := g.label(), g.label()
	g.emit(
		asm.Mov.Q(frame, cursor),
		asm.Lea.Q(rax, frame.At(shape.Size)),
		asm.Cmp.Q(rax, chunkLimit),
		asm.Above.Jump(g.slowPath(func() { g.takeChunk(reserved, dropped) })),
		asm.Mark(reserved),
	)
	g.putHeader()
	if shape.Registers&amd64.General != 0 {
		g.putGeneral(frame.At(shape.GeneralAt))
	}
	if shape.Registers&amd64.Bases != 0 {
		g.putBases(frame.At(shape.BasesAt))
	}
	if shape.Registers&amd64.Legacy != 0 {
		g.putVectors(frame.At(shape.XSaveAt))
	}
	for at := shape.ClearAt; at < shape.Size; at += 8 {
		g.emit(asm.Mov.Q(frame.At(at), asm.Imm(0)))
	}
	g.emit(asm.Mark(dropped))
}

func (g *generator) countDown() {
	countdown := g.shared(rcx, frames.CountdownOffset)
	g.emit(asm.Cmp.Q(countdown, asm.Imm(0)))
	g.rarely(asm.NotEqual, func() {
		more := g.label()
		g.emit(asm.Mov.Q(rax, asm.Imm(-1)), asm.Xadd.Q(countdown, rax).Locked())
		g.apply(asm.Cmp, rax, asm.Imm(frames.CountdownArmed+1))
		g.emit(asm.Below.Jump(g.finish), asm.Above.Jump(more))
		g.stop(frames.StopCountdown)
		g.emit(asm.Mark(more))
	})
}

func (g *generator) setBusy(busy asm.Imm) {
	if g.Layout.Streaming && g.Program.Shape.Size != 0 {
		g.emit(asm.Mov.Q(asm.GS.At(frames.WriterBusy), busy))
	}
}

func (g *generator) putHeader() {
	g.stamp(frame.At(frames.FrameTime))
	g.fill(func(h Hit) asm.Inst {
		return asm.Or.L(rax, asm.Imm(h.Policy.Source<<(8*(frames.FrameSource-frames.FrameCPU))))
	})
	g.emit(
		asm.Mov.L(frame.At(frames.FrameCPU), rax),
		asm.Mov.L(rax, asm.GS.At(frames.WriterTID)),
		asm.Mov.L(frame.At(frames.FrameTID), rax),
	)
}

func (g *generator) putGeneral(to asm.Mem) {
	for n, r := range generalRegisters {
		if r == rsp {
			g.fetchRegister(n)
			g.move(to.Plus(8*n), rax)
		} else {
			g.move(to.Plus(8*n), g.stack.original(r))
		}
	}
	if pc := to.Plus(8 * amd64.RIP); g.widePC {
		g.fill(func(h Hit) asm.Inst { return asm.Mov.Q(rax, asm.Imm(h.Program.PC)) })
		g.move(pc, rax)
	} else {
		g.fill(func(h Hit) asm.Inst { return asm.Mov.Q(pc, asm.Imm(h.Program.PC)) })
	}
	g.fetchRegister(amd64.EFLAGS)
	g.emit(asm.Mov.L(to.Plus(frames.GeneralFlags), rax))
	for i, segment := range segmentRegisters {
		g.emit(asm.Mov.L(to.Plus(frames.GeneralSegments+2*i), segment)) // stores 16 bits at any size
	}
}

func (g *generator) putBases(to asm.Mem) {
	known := g.label()
	g.fetchFSBase(g.slowPath(func() {
		g.emit(asm.Mov.Q(rax, asm.Imm(frames.UnknownBase)), asm.Jump(known))
	}))
	g.emit(asm.Mark(known), asm.Mov.Q(to, rax), asm.Mov.Q(to.Plus(8), asm.Imm(0)))
}

func (g *generator) putVectors(to asm.Mem) {
	g.emit(
		asm.Lea.Q(rax, to),
		asm.Lea.Q(rcx, rax.At(frames.XSaveAlign)),
		asm.And.Q(rcx, asm.Imm(-frames.XSaveAlign)),
		asm.Neg.Q(rax),
		asm.Add.Q(rax, rcx),
		asm.Mov.B(to, rax),
		// XSAVE leaves the header's bits for other components as they are.
		asm.Mov.Q(rcx.At(amd64.XSaveHeader), asm.Imm(0)),
	)
	if !g.cpu.XSave {
		g.emit(asm.Fxsave.Q(rcx.At(0)))
		return
	}
	mask, _ := g.cpu.XSaveRequest(g.Program.Shape.Registers)
	g.emit(asm.Mov.L(rax, asm.Imm(mask)), asm.Xor.L(rdx, rdx), asm.Xsave.Q(rcx.At(0)))
}

// commit mirrors the second half of frames.Writer.Act.
func (g *generator) commit() {
	if size := g.Program.Shape.Size; size != 0 {
		g.emit(asm.Mov.Q(rax, chunk))
		g.apply(asm.Add, rax.At(frames.ChunkCommit), asm.Imm(size<<frames.CommitShift+1))
		g.emit(asm.Add.Q(frame, asm.Imm(size)), asm.Mov.Q(cursor, frame))
		if g.Layout.Tight(size) {
			g.emit(asm.Cmp.L(g.shared(rax, frames.WrapOffset), asm.Imm(0)))
			g.rarely(asm.NotEqual, g.releaseChunk)
		}
	}
	if g.ownCounter {
		g.fill(func(h Hit) asm.Inst { return asm.Add.Q(asm.GS.At(frames.WriterHits+8*h.Policy.Source), asm.Imm(1)) })
	} else {
		g.count(frames.Hits)
	}
	g.setBusy(0)
}

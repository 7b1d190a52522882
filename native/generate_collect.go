package native

import (
	"math/bits"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/native/internal/asm"
)

// No copy uses a string instruction, as the program may have set the direction flag.
const (
	vectorSize = 16
	// Copies from vectorCopy bytes on are worth saving a vector register, and from loopCopy on a loop.
	vectorCopy = 48
	loopCopy   = 320
	loopStep   = ir.StackAlign
)

// source puts the address that an instruction reads in r. A null pointer, the usual bad one,
// takes the way of a fault without the cost of a signal.
func (g *generator) source(r asm.Reg, in *ir.Inst) asm.Mem {
	g.sum(r, in.A, in.Offset)
	if in.A.Kind != ir.Constant {
		g.emit(asm.Cmp.Q(r, asm.Imm(ir.NullPage)), asm.Below.Jump(g.target(in.Label)))
	}
	return r.At(0)
}

func (g *generator) load(in *ir.Inst) {
	from := g.source(rax, in)
	dst := g.home(in)
	g.emit(asm.Movzx.Sized(in.Size, workplace(dst), from).OnFault(g.target(in.Label)))
	g.move(dst, workplace(dst))
}

func (g *generator) item(n int) *frames.Item { return &g.Program.Shape.Items[n] }

func (g *generator) putAddress(item *frames.Item, base ir.Operand, offset uint64) {
	if item.AddrAt != 0 {
		g.sum(rax, base, offset-item.Addr)
		g.emit(asm.Mov.Q(frame.At(item.AddrAt), rax))
	}
}

func (g *generator) markPresent(items ...int) {
	for _, n := range items {
		g.emit(asm.Mov.B(frame.At(g.item(n).PresentAt), asm.Imm(1)))
	}
}

func (g *generator) putValue(in *ir.Inst) {
	item := g.item(in.Item)
	g.emit(asm.Mov.Sized(item.Size, frame.At(item.DataAt), g.inRegister(g.operand(in.A), rax)))
	g.putAddress(item, in.B, in.Offset)
	g.markPresent(in.Item)
}

func (g *generator) putMemory(in *ir.Inst) {
	item, fault := g.item(in.Item), g.target(in.Label)
	g.borrow(rdx)
	g.putAddress(item, in.A, in.Offset)
	from, to := g.source(rdx, in), frame.At(item.DataAt)

	// No move ends inside an aligned variable, which another thread could then tear. A base that is
	// not constant counts as aligned: it points to something with no member that is wider than that.
	start := in.Offset
	if in.A.Kind == ir.Constant {
		start += in.A.N
	}
	for done := 0; done < in.Size; {
		left := in.Size - done
		width := min(1<<bits.TrailingZeros64(start+uint64(done)|8), 1<<(bits.Len(uint(left))-1))
		switch {
		case width == 8 && left >= loopCopy:
			width = left / loopStep * loopStep
			g.copyBlocks(to.Plus(done), from.Plus(done), asm.Imm(width), fault)
		case width == 8 && left >= vectorSize && in.Size >= vectorCopy:
			width = vectorSize
			fallthrough
		default:
			g.copyOnce(to.Plus(done), from.Plus(done), width, fault)
		}
		done += width
	}
	g.markPresent(in.Item)
	g.markPresent(in.Also...)
}

func (g *generator) copyOnce(to, from asm.Mem, width int, fault asm.Label) {
	if width == vectorSize {
		g.borrow(vector)
		g.emit(asm.Movups(vector, from).OnFault(fault), asm.Movups(to, vector))
	} else {
		g.emit(asm.Movzx.Sized(width, rax, from).OnFault(fault), asm.Mov.Sized(width, to, rax))
	}
}

// copyBlocks copies a positive multiple of loopStep. It counts the whole blocks' bytes in rax.
func (g *generator) copyBlocks(to, from asm.Mem, size asm.Operand, fault asm.Label) {
	g.emit(asm.Xor.L(rax, rax))
	again := g.here()
	for at := 0; at < loopStep; at += vectorSize {
		g.copyOnce(to.Indexed(rax, 0).Plus(at), from.Indexed(rax, 0).Plus(at), vectorSize, fault)
	}
	g.emit(asm.Add.Q(rax, asm.Imm(loopStep)), asm.Cmp.Q(rax, size), asm.Below.Jump(again))
}

// putString goes byte by byte, as what follows a string may be unreadable.
func (g *generator) putString(in *ir.Inst) {
	item := g.item(in.Item)
	g.borrow(rcx, rdx)
	g.putAddress(item, in.A, in.Offset)
	from := g.source(rdx, in)
	keep := asm.Mov.L(frame.At(item.PresentAt), rcx)
	fault := g.slowPath(func() { g.emit(keep, asm.Jump(g.target(in.Label))) })
	again, done := g.label(), g.label()
	g.emit(
		asm.Xor.L(rcx, rcx),
		asm.Mark(again),
		asm.Movzx.B(rax, from.Indexed(rcx, 0)).OnFault(fault),
		asm.Mov.B(frame.At(item.DataAt).Indexed(rcx, 0), rax),
		asm.Add.L(rcx, asm.Imm(1)),
		asm.Test.L(rax, rax),
		asm.Equal.Jump(done),
		asm.Cmp.L(rcx, asm.Imm(item.Size)),
		asm.Below.Jump(again),
		asm.Mark(done),
		keep,
	)
}

// putStack remembers where the stack ended, so that only a thread's first copy takes a fault.
func (g *generator) putStack(in *ir.Inst) {
	item, end := g.item(in.Item), asm.GS.At(frames.WriterStackEnd)
	g.borrow(rcx, rdx)
	done := g.label()
	g.emit(
		asm.Lea.Q(rdx, g.stack.programSP().Plus(-amd64.RedZone)),
		asm.And.Q(rdx, asm.Imm(-ir.StackAlign)),
		asm.Mov.Q(frame.At(item.AddrAt), rdx),
		// An end at or below the start belongs to another stack, and wraps around to a large size.
		asm.Mov.Q(rax, end),
		asm.Sub.Q(rax, rdx),
		asm.Sub.Q(rax, asm.Imm(1)),
		asm.Mov.L(rcx, asm.Imm(item.Size-1)),
		asm.Cmp.Q(rax, rcx),
		asm.Below.Move(rcx, rax),
	)
	g.copyBlocks(frame.At(item.DataAt), rdx.At(0), rcx, g.slowPath(func() {
		g.emit(asm.Add.Q(rdx, rax), asm.Mov.Q(end, rdx), asm.Jump(done))
	}))
	g.emit(asm.Mark(done), asm.Mov.L(frame.At(item.PresentAt), rax))
}

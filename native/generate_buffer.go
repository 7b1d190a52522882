package native

import (
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/native/internal/asm"
)

// The writer's place in the buffer.
var (
	cursor     = asm.GS.At(frames.WriterCursor)
	chunkLimit = asm.GS.At(frames.WriterLimit)
	chunk      = asm.GS.At(frames.WriterChunk)
)

func (g *generator) address(offset int) asm.Imm { return asm.Imm(g.Layout.Base + uint64(offset)) }

// shared points r at a place in the buffer.
func (g *generator) shared(r asm.Reg, offset int) asm.Mem {
	g.emit(asm.Mov.Q(r, g.address(offset)))
	return r.At(0)
}

// guard mirrors frames.Buffer.Open, and then does all that may leave the hit to the interpreter.
// The gate comes first: it closes when the server dies, after which nothing may fault or trap.
func (g *generator) guard(closed asm.Label) {
	base := g.shared(rax, 0)
	g.apply(asm.Cmp, base.Plus(frames.GateOffset), asm.Imm(g.Layout.Lease))
	g.emit(asm.NotEqual.Jump(closed))
	if g.Switches {
		g.fill(func(h Hit) asm.Inst {
			return asm.Cmp.B(base.Plus(frames.SwitchesOffset+h.Policy.Tracepoint), asm.Imm(0))
		})
		g.emit(asm.NotEqual.Jump(closed))
	}
	g.emit(asm.Cmp.L(asm.GS.At(frames.WriterMagic), asm.Imm(frames.Magic)).OnFault(g.giveUp), asm.NotEqual.Jump(g.giveUp))

	fsBase := ir.Operand{Kind: ir.Register, N: amd64.FSBase}
	if g.has(func(in *ir.Inst) bool { return in.A == fsBase || in.B == fsBase }) {
		g.fetchFSBase(g.giveUp)
		g.emit(asm.Mov.Q(g.stack.word(fsBase), rax))
	}
	g.noteCPU()
}

// count adds to a counter that all writers share.
func (g *generator) count(c frames.Counter) {
	g.emit(asm.Add.Q(g.counter(rax, c), asm.Imm(1)).Locked())
}

// counter points r at one of the hit's counters.
func (g *generator) counter(r asm.Reg, c frames.Counter) asm.Mem {
	base := g.address(0)
	g.fill(func(h Hit) asm.Inst {
		source := h.Policy.Source
		if c == frames.Passes {
			source = h.Policy.PassSource
		}
		return asm.Mov.Q(r, base+asm.Imm(frames.CounterOffset(source, c)))
	})
	return r.At(0)
}

// stop mirrors frames.Buffer.Stop. It changes rcx and rdx.
func (g *generator) stop(why frames.Stop) {
	word := g.shared(rcx, frames.StopOffset)
	g.fill(func(h Hit) asm.Inst { return asm.Mov.L(rdx, asm.Imm(int(why)|h.Policy.Tracepoint<<frames.StopShift)) })
	g.emit(asm.Xor.L(rax, rax), asm.Cmpxchg.L(word, rdx).Locked())
}

// releaseChunk changes rdx. The writer forgets its chunk before another can take it.
func (g *generator) releaseChunk() {
	none := g.label()
	g.emit(
		asm.Cmp.Q(chunkLimit, asm.Imm(0)),
		asm.Equal.Jump(none),
		asm.Mov.Q(rdx, chunk),
		asm.Mov.Q(chunkLimit, asm.Imm(0)),
	)
	g.move(chunk, g.address(g.Layout.ScratchDescriptor))
	g.emit(asm.Mov.L(rdx.At(frames.ChunkState), asm.Imm(g.Layout.Released)), asm.Mark(none))
}

// takeChunk points frame at a new chunk and goes to reserved,
// or at the scratch area and goes to dropped.
func (g *generator) takeChunk(reserved, dropped asm.Label) {
	l := g.Layout
	full, drop := g.label(), g.label()
	g.releaseChunk()
	if l.Chunks > 0 {
		g.drawTickets(full, drop)
		g.emit(
			asm.Mov.Q(rdx.At(frames.ChunkCommit), asm.Imm(0)),
			asm.Mov.Q(chunk, rdx),
			asm.Imul.Q(rcx, rcx, asm.Imm(l.ChunkSize)),
			asm.Mov.Q(frame, g.address(l.ChunksOffset)),
			asm.Add.Q(frame, rcx),
			asm.Mov.Q(cursor, frame),
			asm.Lea.Q(rax, frame.At(l.ChunkSize)),
			asm.Mov.Q(chunkLimit, rax),
			asm.Jump(reserved),
		)
	}
	if g.emit(asm.Mark(full)); !g.optional {
		g.stop(frames.StopFull)
	}
	g.emit(asm.Mark(drop))
	g.count(frames.Drops)
	g.emit(asm.Mov.Q(frame, g.address(l.ScratchOffset)), asm.Jump(dropped))
}

// drawTickets runs off its end as the owner of chunk rcx, whose descriptor rdx points at.
// Meanwhile frame counts the attempts.
func (g *generator) drawTickets(full, drop asm.Label) {
	l := g.Layout
	chunks, base := asm.Imm(l.Chunks), rcx.At(0)
	// unlessSpent goes to full if the ticket in rax is for a chunk that may not be reused.
	unlessSpent := func() {
		fresh := g.label()
		g.emit(
			asm.Cmp.Q(rax, chunks),
			asm.Below.Jump(fresh),
			asm.Cmp.L(base.Plus(frames.WrapOffset), asm.Imm(0)),
			asm.Equal.Jump(full),
			asm.Mark(fresh),
		)
	}
	g.emit(asm.Mov.L(frame, asm.Imm(l.Attempts)))
	again := g.here()
	g.emit(asm.Test.L(frame, frame), asm.LessEqual.Jump(drop))
	g.shared(rcx, 0)
	g.emit(asm.Mov.Q(rax, base.Plus(frames.TicketOffset)))
	unlessSpent()
	g.emit(asm.Mov.L(rax, asm.Imm(1)), asm.Xadd.Q(base.Plus(frames.TicketOffset), rax).Locked())
	unlessSpent()

	number := g.stack.word(scratchWord)
	taken := g.slowPath(func() {
		g.emit(
			asm.Sub.L(frame, asm.Imm(1)),
			asm.Cmp.L(rax, asm.Imm(frames.ChunkUnread)),
			asm.Below.Jump(again),
			asm.Sub.L(frame, asm.Imm(l.UnreadAttempts-1)),
			asm.Jump(again),
		)
	})
	g.emit(
		asm.Mov.L(rcx, chunks),
		asm.Xor.L(rdx, rdx),
		asm.Div.Q(rcx),
		asm.Mov.Q(number, rdx),
		asm.Imul.Q(rdx, rdx, asm.Imm(frames.DescriptorSize)),
	)
	g.apply(asm.Add, rdx, g.address(l.DescriptorsOffset))
	g.emit(
		asm.Mov.L(rax, asm.Imm(frames.ChunkFree)),
		asm.Mov.L(rcx, asm.Imm(frames.ChunkOwned)),
		asm.Cmpxchg.L(rdx.At(frames.ChunkState), rcx).Locked(),
		asm.NotEqual.Jump(taken),
		asm.Mov.Q(rcx, number),
	)
}

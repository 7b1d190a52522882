package bpfgen

import (
	"github.com/cilium/ebpf/asm"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
)

// This file does what frames.Writer does.

// maxAttempts bounds the tickets that one hit draws. The verifier follows each turn of the loop.
const maxAttempts = 512

// The fields of the kernel's preempt_count (include/linux/preempt.h).
const (
	servingSoftIRQ = 1 << 8
	hardIRQShift   = 16
	nmiShift       = 20
	nestingMask    = 15
)

func (g *generator) guard(closed *label) {
	g.shared(r1, 0)
	g.load(u64, r2, r1, frames.GateOffset)
	g.load(u8, r3, r1, frames.SwitchesOffset+g.Policy.Tracepoint)
	g.alu(asm.Or, r2, r3)
	g.jumpIf(r2, asm.JNE, 0, closed)
	if g.env.Server != 0 {
		g.call(asm.FnGetCurrentPidTgid)
		g.imm(asm.RSh, r0, 32)
		g.unless(r0, asm.JNE, g.env.Server, func() { g.unlessInterrupt(closed) })
	}
}

// unlessInterrupt jumps unless the hit is in an interrupt, which is not the current task's doing.
// The trap of a kprobe or a watch counts as an NMI, and every NMI also as a hard interrupt.
func (g *generator) unlessInterrupt(to *label) {
	if g.env.PerCPU.PreemptCount == 0 {
		g.jump(to)
		return
	}
	g.onThisCPU(g.env.PerCPU.PreemptCount)
	g.readWord(asm.FnProbeReadKernel, 4)
	g.alu(asm.Mov, r1, r0)
	g.imm(asm.RSh, r1, nmiShift-hardIRQShift)
	g.imm(asm.And, r1, nestingMask<<hardIRQShift)
	g.alu(asm.Xor, r0, r1)
	g.imm(asm.And, r0, nestingMask<<hardIRQShift|servingSoftIRQ)
	g.jumpIf(r0, asm.JEq, 0, to)
}

// stop ends the run unless it has ended.
func (g *generator) stop(why frames.Stop) {
	g.shared(r1, frames.StopOffset)
	g.imm(asm.Mov, r0, 0)
	g.imm(asm.Mov, r2, int(why)|g.Policy.Tracepoint<<frames.StopShift)
	g.atomic(asm.CmpXchg, u32, r1, 0, r2)
}

// fetchAdd adds n to a word of the buffer, and sets r0 to what it was.
func (g *generator) fetchAdd(offset, n int) {
	g.shared(r1, offset)
	g.imm(asm.Mov, r0, n)
	g.atomic(asm.FetchAdd, u64, r1, 0, r0)
}

func (g *generator) admit(refused *label) {
	if g.Policy.PassCount != 0 {
		g.fetchAdd(frames.CounterOffset(g.Policy.PassSource, frames.Passes), 1)
		g.constant(r2, g.Policy.PassCount-1)
		g.jumpIfReg(r0, asm.JGT, r2, refused)
		g.alu(asm.Sub, r0, r2)
		g.unless(r0, asm.JNE, 0, func() { g.stop(frames.StopPassCount) })
	}
	if g.Program.Shape.Size == 0 {
		return
	}
	g.shared(r1, frames.CountdownOffset)
	g.load(u64, r0, r1, 0)
	g.unless(r0, asm.JEq, 0, func() {
		g.fetchAdd(frames.CountdownOffset, -1)
		g.wide(asm.Sub, r0, frames.CountdownArmed+1)
		g.jumpIf(r0, asm.JSLT, 0, refused)
		g.unless(r0, asm.JNE, 0, func() { g.stop(frames.StopCountdown) })
	})
	g.reserve()
	g.header()
}

// reserve sets writer and frame. slotKey has the CPU's number.
func (g *generator) reserve() {
	l, size := g.env.Layout, g.Program.Shape.Size
	claimed, reserved, dropped, full := new(label), new(label), new(label), new(label)
	g.call(asm.FnGetSmpProcessorId)
	g.hide(r0)
	g.store(u64, stack, slotKey, r0)
	g.imm(asm.Mul, r0, Levels*frames.WriterSize)
	for range Levels {
		g.selectWriter()
		g.imm(asm.Mov, r1, 1)
		g.atomic(asm.Xchg, u64, writer, frames.WriterBusy, r1)
		g.jumpIf(r1, asm.JEq, 0, claimed)
		g.imm(asm.Add, r0, frames.WriterSize)
	}
	// All CPUs share the last writer. It never has a chunk, and its counts are not read.
	if g.Policy.Source < frames.WriterSources {
		g.count(frames.Hits)
	}
	g.imm(asm.Mov, r0, (l.Writers-1)*frames.WriterSize)
	g.selectWriter()
	g.forgetChunk()
	g.jump(dropped)

	g.place(claimed)
	g.load(u64, r0, writer, frames.WriterCursor)
	g.load(u64, r2, writer, frames.WriterLimit)
	g.offset(r1, r0, size)
	g.jumpIfReg(r1, asm.JLE, r2, reserved)
	g.release()
	g.takeChunk(reserved, dropped, full)

	g.place(full)
	if !g.Policy.Optional {
		g.stop(frames.StopFull)
	}
	g.place(dropped)
	g.count(frames.Drops)
	g.imm(asm.Mov, r0, l.ScratchOffset)
	g.hide(r0)
	g.place(reserved)
	g.sharedAt(frame, 0, r0, l.Total-size)
}

// selectWriter points writer at the block that is r0 bytes from the first.
func (g *generator) selectWriter() {
	l := g.env.Layout
	g.sharedAt(writer, l.WritersOffset, r0, (l.Writers-1)*frames.WriterSize)
}

// descriptor points r1 at that of the writer's chunk.
func (g *generator) descriptor() {
	g.load(u64, r0, writer, frames.WriterChunk)
	g.sharedAt(r1, 0, r0, g.env.Layout.ChunksOffset)
}

func (g *generator) forgetChunk() {
	g.storeImm(u64, writer, frames.WriterChunk, g.env.Layout.ScratchDescriptor)
	g.storeImm(u64, writer, frames.WriterCursor, 0)
	g.storeImm(u64, writer, frames.WriterLimit, 0)
}

func (g *generator) release() {
	g.descriptor()
	g.forgetChunk()
	g.storeImm(u32, r1, frames.ChunkState, g.env.Layout.Released)
}

// takeChunk goes to one of the labels, or on to full. At taken, r0 has the chunk's offset.
func (g *generator) takeChunk(taken, busy, full *label) {
	l := g.env.Layout
	if l.Chunks == 0 {
		return
	}
	const chunk, attempts, left = r3, r4, r5
	unlessSpent := func() {
		g.unless(r0, asm.JLT, l.Chunks, func() {
			g.load(u32, r2, r1, frames.WrapOffset-frames.TicketOffset)
			g.jumpIf(r2, asm.JEq, 0, full)
		})
	}
	g.shared(r1, frames.TicketOffset)
	g.load(u64, r0, r1, 0)
	unlessSpent()
	// The verifier counts attempts, and no more chunks can be owned than there are writers.
	g.imm(asm.Mov, attempts, min(l.Attempts, 2*l.Writers, maxAttempts))
	g.imm(asm.Mov, left, l.Attempts)
	loop, next := g.here(), new(label)
	g.fetchAdd(frames.TicketOffset, 1)
	unlessSpent()
	g.imm(asm.Mod, r0, l.Chunks)
	g.hide(r0)
	g.alu(asm.Mov, chunk, r0)
	g.imm(asm.Mul, r0, frames.DescriptorSize)
	g.sharedAt(r1, l.DescriptorsOffset, r0, (l.Chunks-1)*frames.DescriptorSize)
	g.imm(asm.Mov, r0, frames.ChunkFree)
	g.imm(asm.Mov, r2, frames.ChunkOwned)
	g.atomic(asm.CmpXchg, u32, r1, frames.ChunkState, r2)
	g.jumpIf(r0, asm.JNE, frames.ChunkFree, next)

	g.storeImm(u64, r1, frames.ChunkCommit, 0)
	g.alu(asm.Mov, r0, chunk)
	g.imm(asm.Mul, chunk, frames.DescriptorSize)
	g.imm(asm.Add, chunk, l.DescriptorsOffset)
	g.store(u64, writer, frames.WriterChunk, chunk)
	g.imm(asm.Mul, r0, l.ChunkSize)
	g.imm(asm.Add, r0, l.ChunksOffset)
	g.hide(r0)
	g.store(u64, writer, frames.WriterCursor, r0)
	g.offset(r1, r0, l.ChunkSize)
	g.store(u64, writer, frames.WriterLimit, r1)
	g.jump(taken)

	g.place(next)
	if l.Streaming {
		g.imm(asm.Div, r0, frames.ChunkUnread)
		g.imm(asm.Mul, r0, l.UnreadAttempts-1)
		g.imm(asm.Add, r0, 1)
		g.alu(asm.Sub, left, r0)
		g.hide(left)
		g.jumpIf(left, asm.JSLE, 0, busy)
	}
	g.imm(asm.Sub, attempts, 1)
	g.jumpIf(attempts, asm.JNE, 0, loop)
	g.jump(busy)
}

// header fills in all of a frame but its items.
func (g *generator) header() {
	shape := &g.Program.Shape
	g.call(asm.FnKtimeGetNs)
	g.store(u64, frame, frames.FrameTime, r0)
	g.call(asm.FnGetCurrentPidTgid)
	g.store(u32, frame, frames.FrameTID, r0)
	g.load(u64, r0, stack, slotKey)
	g.store(u16, frame, frames.FrameCPU, r0)
	g.storeImm(u16, frame, frames.FrameSource, g.Policy.Source)
	if shape.Registers&amd64.General != 0 {
		g.saveRegisters(shape.GeneralAt)
	}
	for at := shape.ClearAt; at < shape.Size; at += 8 {
		g.storeImm(u64, frame, at, 0)
	}
}

func (g *generator) saveRegisters(at int) {
	missing := g.Hook.Missing()
	for n := range amd64.NumGeneral {
		size := 8
		if n == amd64.EFLAGS {
			size = 4
		} else if n > amd64.EFLAGS {
			size = 2
		}
		if missing>>n&1 == 0 {
			g.register(r1, n)
			g.store(sizeOf(size), frame, at, r1)
		}
		at += size
	}
}

func (g *generator) commit() {
	size, own := g.Program.Shape.Size, g.Policy.Source < frames.WriterSources
	hits := frames.WriterHits + 8*g.Policy.Source
	add := func(base asm.Register, offset int, n uint64) {
		g.load(u64, r2, base, offset)
		g.wide(asm.Add, r2, n)
		g.store(u64, base, offset, r2)
	}
	switch {
	case !own:
		g.count(frames.Hits)
	case size == 0: // the hit has no writer, so it borrows the counter of the one least used
		g.inFirstWriter((Levels-1)*frames.WriterSize + hits)
		g.increment()
	default:
		add(writer, hits, 1)
	}
	if size == 0 {
		return
	}
	g.descriptor()
	add(r1, frames.ChunkCommit, uint64(size)<<frames.CommitShift+1)
	add(writer, frames.WriterCursor, uint64(size))
	if g.env.Layout.Tight(size) {
		g.shared(r1, frames.WrapOffset)
		g.load(u32, r0, r1, 0)
		g.unless(r0, asm.JEq, 0, g.release)
	}
	g.storeImm(u64, writer, frames.WriterBusy, 0)
}

package frames

import (
	"fmt"

	"github.com/tpserver/tpserver/internal/amd64"
)

// Policy is how the hits of one source are admitted. Generated code has it compiled in.
type Policy struct {
	Source     int
	Tracepoint int
	// PassCount ends the run at that many hits, if not 0. They are counted in the Passes
	// counter of PassSource, which all locations of a tracepoint share.
	PassCount  uint64
	PassSource int
	// Optional frames are dropped when the buffer is full, without ending the run.
	Optional bool
}

// Writer does in the server what generated code does in the target, with one writer's block.
// The thread or CPU that owns the block must not be in a hit meanwhile.
type Writer struct {
	b      *Buffer
	offset int
}

// NewWriter prepares block n for a thread. A block's next thread inherits its chunk and its
// counts, so that short-lived threads waste no room, but not its variables.
func (b *Buffer) NewWriter(n, tid int) Writer {
	w := Writer{b, b.WriterOffset(n)}
	if n >= int(b.writers.Load()) {
		b.writers.Store(int32(n + 1))
	}
	clear(b.mem[w.offset+WriterStackEnd : w.offset+WriterHits])
	b.half(w.offset + WriterMagic).Store(Magic)
	b.half(w.offset + WriterTID).Store(uint32(tid))
	// An owner that was killed between a commit and moving its cursor left the two apart.
	if chunk, ok := w.chunk(); ok {
		used, _ := b.committed(chunk)
		start := b.Base + uint64(b.chunk(chunk))
		w.setChunk(b.descriptor(chunk), start+uint64(used), start+uint64(b.ChunkSize))
	} else {
		w.setChunk(b.ScratchDescriptor, 0, 0)
	}
	return w
}

// Offset locates the writer's block.
func (w Writer) Offset() int { return w.offset }

// Open reports whether a hit of the source should evaluate its condition.
func (b *Buffer) Open(p *Policy) bool {
	return b.word(GateOffset).Load() == uint64(b.Lease) && b.On(p.Tracepoint)
}

// Admit decides whether a hit whose condition held goes on, by pass count and countdown.
func (b *Buffer) Admit(p *Policy) bool {
	if p.PassCount != 0 {
		n := b.word(CounterOffset(p.PassSource, Passes)).Add(1)
		if n > p.PassCount {
			return false
		}
		if n == p.PassCount {
			b.Stop(StopPassCount, p.Tracepoint)
		}
	}
	if countdown := b.word(CountdownOffset); b.Sources()[p.Source].Shape.Size != 0 && countdown.Load() != 0 {
		left := countdown.Add(^uint64(0))
		if left == CountdownArmed {
			b.Stop(StopCountdown, p.Tracepoint)
		}
		return left >= CountdownArmed
	}
	return true
}

// Stamp is when and where a hit happened.
type Stamp struct {
	Ticks    uint64
	TID, CPU int
}

// Record counts an admitted hit and writes its frame.
func (w Writer) Record(p *Policy, stamp Stamp, regs *amd64.Registers, data []Datum) {
	w.Act(p, stamp, regs, func() []Datum { return data })
}

// Act is Record for a hit whose actions have yet to run. As in generated code,
// they run after the search for room, and whether or not it found any.
func (w Writer) Act(p *Policy, stamp Stamp, regs *amd64.Registers, actions func() []Datum) {
	b := w.b
	shape := &b.Sources()[p.Source].Shape
	if shape.Size == 0 {
		actions()
		w.countHit(p.Source)
		return
	}
	if b.Streaming {
		b.word(w.offset + WriterBusy).Store(1)
		defer b.word(w.offset + WriterBusy).Store(0)
	}
	defer w.countHit(p.Source)
	raw, full := w.reserve(shape.Size)
	if raw == nil {
		b.word(CounterOffset(p.Source, Drops)).Add(1)
		if full && !p.Optional {
			b.Stop(StopFull, p.Tracepoint)
		}
	}
	data := actions()
	if raw == nil {
		return
	}
	le.PutUint64(raw[FrameTime:], stamp.Ticks)
	le.PutUint32(raw[FrameTID:], uint32(stamp.TID))
	le.PutUint16(raw[FrameCPU:], uint16(stamp.CPU))
	le.PutUint16(raw[FrameSource:], uint16(p.Source))
	shape.encode(raw, regs, data)
	w.commit(shape.Size)
}

func (w Writer) countHit(source int) {
	if source < WriterSources {
		w.b.word(w.offset + WriterHits + 8*source).Add(1)
	} else {
		w.b.word(CounterOffset(source, Hits)).Add(1)
	}
}

// Tight reports whether a writer should give its chunk up after each frame of that size when
// chunks are reused. Otherwise a buffer with fewer chunks than threads would shut some out.
func (l *Layout) Tight(frameSize int) bool { return 2*frameSize > l.ChunkSize }

func (w Writer) chunk() (int, bool) {
	n := (w.b.word(w.offset+WriterChunk).Load() - w.b.Base - uint64(w.b.DescriptorsOffset)) / DescriptorSize
	return int(n), n < uint64(w.b.Chunks)
}

func (w Writer) setChunk(descriptor int, cursor, limit uint64) {
	w.b.word(w.offset + WriterChunk).Store(w.b.Base + uint64(descriptor))
	w.b.word(w.offset + WriterCursor).Store(cursor)
	w.b.word(w.offset + WriterLimit).Store(limit)
}

// release forgets the writer's chunk before another can take it.
func (w Writer) release() {
	chunk, ok := w.chunk()
	w.setChunk(w.b.ScratchDescriptor, 0, 0)
	if ok {
		w.b.half(w.b.descriptor(chunk) + ChunkState).Store(uint32(w.b.Released))
	}
}

// reserve returns room for a frame, or nil and whether the buffer is full for good.
func (w Writer) reserve(size int) (raw []byte, full bool) {
	b := w.b
	if chunk, ok := w.chunk(); ok {
		if used, _ := b.committed(chunk); used+size <= b.ChunkSize {
			return b.mem[b.chunk(chunk)+used:][:size], false
		}
	}
	w.release()
	spent := func(ticket uint64) bool { return ticket >= uint64(b.Chunks) && b.half(WrapOffset).Load() == 0 }
	for left := b.Attempts; left > 0; left-- {
		// Looking first keeps the writers of a full buffer off each other's cache line.
		if spent(b.word(TicketOffset).Load()) {
			return nil, true
		}
		ticket := b.word(TicketOffset).Add(1) - 1
		if spent(ticket) {
			return nil, true
		}
		chunk := int(ticket % uint64(b.Chunks))
		descriptor := b.descriptor(chunk)
		state := b.half(descriptor + ChunkState)
		if state.CompareAndSwap(ChunkFree, ChunkOwned) {
			b.word(descriptor + ChunkCommit).Store(0)
			start := b.Base + uint64(b.chunk(chunk))
			w.setChunk(descriptor, start, start+uint64(b.ChunkSize))
			return b.mem[b.chunk(chunk):][:size], false
		}
		if state.Load() >= ChunkUnread {
			left -= b.UnreadAttempts - 1
		}
	}
	return nil, b.Chunks == 0
}

func (w Writer) commit(size int) {
	if chunk, ok := w.chunk(); ok {
		w.b.word(w.b.descriptor(chunk) + ChunkCommit).Add(uint64(size)<<CommitShift + 1)
		w.b.word(w.offset + WriterCursor).Add(uint64(size))
	}
	if w.b.Tight(size) && w.b.half(WrapOffset).Load() != 0 {
		w.release()
	}
}

// Regroup cuts the buffer into chunks that hold frames of a new, larger size, and keeps the
// frames. Nothing else may use the buffer meanwhile, and code must be generated again.
func (b *Buffer) Regroup(frameSize int) error {
	next := b.Layout
	next.divide(frameSize)
	index := b.Index()
	var chunks [][]byte
	var counts []uint64
	for n := range index.Len() {
		offset, source := index.at(n)
		if source == nil {
			continue
		}
		if last := len(chunks) - 1; last < 0 || len(chunks[last])+source.Shape.Size > next.ChunkSize {
			chunks, counts = append(chunks, nil), append(counts, 0)
		}
		last := len(chunks) - 1
		chunks[last] = append(chunks[last], b.mem[offset:offset+source.Shape.Size]...)
		counts[last]++
	}
	if b.Streaming || next.Chunks == 0 || len(chunks) > next.Chunks {
		return fmt.Errorf("frames of %d bytes do not fit this run's buffer; "+
			"use tstop, raise trace-buffer-size if need be, and tstart again", frameSize)
	}
	b.Layout = next
	clear(b.mem[b.DescriptorsOffset:b.ChunksOffset])
	for chunk, data := range chunks {
		copy(b.mem[b.chunk(chunk):], data)
		b.word(b.descriptor(chunk) + ChunkCommit).Store(uint64(len(data))<<CommitShift + counts[chunk])
	}
	b.word(TicketOffset).Store(uint64(len(chunks)))
	for n := range int(b.writers.Load()) {
		Writer{b, b.WriterOffset(n)}.setChunk(b.ScratchDescriptor, 0, 0)
	}
	return nil
}

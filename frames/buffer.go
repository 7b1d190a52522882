package frames

import (
	"fmt"
	"sync/atomic"
)

// Buffer is the server's view of a shared block. Its methods may run beside each other and
// beside generated code, except where they say otherwise.
type Buffer struct {
	Layout
	// Nanoseconds converts the time in a frame to CLOCK_MONOTONIC.
	Nanoseconds func(ticks uint64) int64
	// Original, if set, takes the probes out of memory that a frame has copied.
	Original func(addr uint64, data []byte)

	mem []byte
	// sources only grows. It is replaced whole, so that readers need no lock.
	sources atomic.Pointer[[]*Source]
	// writers is the number of writer blocks that were ever used.
	writers atomic.Int32
}

// NewBuffer starts a run in mem, which has layout.Total zero bytes and is aligned to 8.
func NewBuffer(mem []byte, layout Layout) *Buffer {
	b := &Buffer{Layout: layout, mem: mem, Nanoseconds: func(ticks uint64) int64 { return int64(ticks) }}
	b.sources.Store(new([]*Source))
	b.half(GateOffset).Store(layout.Lease)
	b.SetCircular(false)
	return b
}

// AddSource returns the number by which frames name s. Only one goroutine may add at a time.
func (b *Buffer) AddSource(s *Source) (int, error) {
	sources := append(*b.sources.Load(), s)
	if len(sources) > MaxSources {
		return 0, fmt.Errorf("a run may have at most %d probes; delete some tracepoints", MaxSources)
	}
	b.sources.Store(&sources)
	return len(sources) - 1, nil
}

// Sources lists the sources by number.
func (b *Buffer) Sources() []*Source { return *b.sources.Load() }

// SetCircular says whether new frames replace the oldest once the buffer is full.
func (b *Buffer) SetCircular(circular bool) {
	wrap := uint32(0)
	if circular || b.Streaming {
		wrap = 1
	}
	b.half(WrapOffset).Store(wrap)
}

// Stop ends the run unless it has ended. Hits that have begun may still finish.
func (b *Buffer) Stop(why Stop, tracepoint int) {
	b.half(StopOffset).CompareAndSwap(0, uint32(why)|uint32(tracepoint)<<StopShift)
}

// Stopped returns why the run ended and through which tracepoint, or Running.
func (b *Buffer) Stopped() (Stop, int) {
	gate := b.word(GateOffset).Load()
	stop := uint32(gate >> 32)
	why, tracepoint := Stop(stop), int(stop>>StopShift)
	if uint32(gate) != b.Lease || why >= StopCorrupt || tracepoint > MaxTracepoint || why == Running && stop != 0 {
		return StopCorrupt, 0
	}
	return why, tracepoint
}

// Switch turns all probes of a tracepoint on or off. Numbers out of range are ignored.
func (b *Buffer) Switch(tracepoint uint64, on bool) {
	if tracepoint > MaxTracepoint {
		return
	}
	word, bit := b.half(SwitchesOffset+int(tracepoint&^3)), uint32(1)<<(8*(tracepoint&3))
	if on {
		word.And(^(bit * 0xff))
	} else {
		word.Or(bit)
	}
}

// On reports whether a tracepoint is switched on.
func (b *Buffer) On(tracepoint int) bool {
	return byte(b.half(SwitchesOffset+tracepoint&^3).Load()>>(8*(tracepoint&3))) == 0
}

// StopAfter ends the run that many frames from now. Only the first call counts.
func (b *Buffer) StopAfter(frames int64, tracepoint int) {
	frames = min(max(frames, 0), CountdownArmed-1)
	if b.word(CountdownOffset).CompareAndSwap(0, CountdownArmed+uint64(frames)) && frames == 0 {
		b.Stop(StopCountdown, tracepoint)
	}
}

// Word gives access to the 64-bit word at an aligned offset: a variable or a counter.
func (b *Buffer) Word(offset int) *atomic.Uint64 { return b.word(offset) }

// Count sums one counter of a source.
func (b *Buffer) Count(source int, c Counter) uint64 {
	n := b.word(CounterOffset(source, c)).Load()
	if c == Hits && source < WriterSources {
		for w := range int(b.writers.Load()) {
			n += b.word(b.WriterOffset(w) + WriterHits + 8*source).Load()
		}
	}
	return n
}

// Usage returns the number of frames in the buffer and the bytes that they take.
func (b *Buffer) Usage() (frames, bytes uint64) {
	for chunk := range b.Chunks {
		used, count := b.committed(chunk)
		frames, bytes = frames+uint64(count), bytes+uint64(used)
	}
	return frames, bytes
}

// committed reads a chunk's commit word. One that no writer could have made counts as empty.
func (b *Buffer) committed(chunk int) (used, frames int) {
	commit := b.word(b.descriptor(chunk) + ChunkCommit).Load()
	if commit>>CommitShift > uint64(b.ChunkSize) {
		return 0, 0
	}
	used, frames = int(commit>>CommitShift), int(commit&(1<<CommitShift-1))
	return used, min(frames, used/FrameHeader)
}

// sourceAt returns the source of the frame at offset, or nil if no whole frame ends by end.
func (b *Buffer) sourceAt(offset, end int) *Source {
	if offset+FrameHeader > end {
		return nil
	}
	sources, id := b.Sources(), int(le.Uint16(b.mem[offset+FrameSource:]))
	if id >= len(sources) || sources[id].Shape.Size == 0 || offset+sources[id].Shape.Size > end {
		return nil
	}
	return sources[id]
}

// read decodes a private copy of the frame at offset, so that it cannot change under its reader.
func (b *Buffer) read(offset int, source *Source, f *Frame) {
	f.raw = append(f.raw[:0], b.mem[offset:offset+source.Shape.Size]...)
	f.Time = b.Nanoseconds(le.Uint64(f.raw[FrameTime:]))
	source.decode(f)
	for i := 0; b.Original != nil && i < len(f.Memory); i++ {
		b.Original(f.Memory[i].Addr, f.Memory[i].Data)
	}
}

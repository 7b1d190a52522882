package frames

import "time"

// stuckAfter is how long a Drain waits for a hit to finish. A thread can be killed in a hit.
const stuckAfter = 250 * time.Millisecond

// Drain empties a streaming buffer during a run. One goroutine may use it at a time.
//
// Time order comes from a grace period, not from a clock. A pass notes what is committed.
// Once each hit that was then in progress has finished, no frame can still appear that is
// older than a noted one, so the noted frames are ripe. The frame of a hit that takes longer
// than stuckAfter comes late, with its true time. One thread's frames are always in order.
type Drain struct {
	b      *Buffer
	chunks []progress
	// waiting has the writers that hold the noted frames back. It is filled in on the pass
	// after the one that noted them, when a busy flag can no longer be in a store buffer.
	waiting  []busyWriter
	since    time.Time
	patience time.Duration
	// stuck has the hit counts of the writers that are no longer waited for.
	stuck map[int]uint64
	spans []span
	frame Frame
}

// progress has byte counts from a chunk's start, with read <= ripe <= noted <= used.
type progress struct {
	read, ripe, noted, used int
	// left says that the writer has moved on, so that used is final.
	left bool
}

type busyWriter struct {
	offset int
	hits   uint64
}

// Drain returns the reader of a buffer whose Config has Streaming. There may be only one.
func (b *Buffer) Drain() *Drain {
	return &Drain{b: b, chunks: make([]progress, b.Chunks), patience: stuckAfter, stuck: map[int]uint64{}}
}

// Pass hands out the frames that are ripe, frees their chunks, and returns the room that they
// took. It never waits. A frame takes two passes to ripen, and is valid only during visit.
func (d *Drain) Pass(visit func(*Source, *Frame)) (bytes int) {
	settled := d.settled()
	for chunk := range d.chunks {
		if p := d.look(chunk); settled {
			p.ripe, p.noted = p.noted, p.used
		}
	}
	return d.deliver(visit)
}

// Finish hands out all frames that are left. No hit may be in progress.
func (d *Drain) Finish(visit func(*Source, *Frame)) {
	for chunk := range d.chunks {
		p := d.look(chunk)
		p.ripe, p.noted = p.used, p.used
	}
	d.deliver(visit)
}

// settled reports whether the hits that were in progress when frames were last noted are over.
func (d *Drain) settled() bool {
	b := d.b
	if len(d.waiting) == 0 {
		d.since = time.Now()
		for n := range int(b.writers.Load()) {
			offset := b.WriterOffset(n)
			if b.word(offset+WriterBusy).Load() == 0 {
				continue
			}
			hits := d.hits(offset)
			if was, stuck := d.stuck[offset]; !stuck || was != hits {
				d.waiting = append(d.waiting, busyWriter{offset, hits})
			}
		}
	}
	still := d.waiting[:0]
	for _, w := range d.waiting {
		switch {
		case d.finished(w):
			delete(d.stuck, w.offset)
		case time.Since(d.since) > d.patience:
			d.stuck[w.offset] = d.hits(w.offset)
		default:
			still = append(still, w)
		}
	}
	d.waiting = still
	return len(still) == 0
}

// finished looks several times, as a writer that is running ends its hit within nanoseconds.
// One in a hot loop may be busy at every look, but then its count moves. A hit may be counted
// just before its commit, so only the second one proves anything.
func (d *Drain) finished(w busyWriter) bool {
	for range 32 {
		if d.b.word(w.offset+WriterBusy).Load() == 0 || d.hits(w.offset)-w.hits >= 2 {
			return true
		}
	}
	return false
}

func (d *Drain) hits(writer int) (sum uint64) {
	for source := range min(len(d.b.Sources()), WriterSources) {
		sum += d.b.word(writer + WriterHits + 8*source).Load()
	}
	return sum
}

// look brings a chunk's progress up to date. A commit word that went back is damage, and
// believing it would hand frames out twice.
func (d *Drain) look(chunk int) *progress {
	p := &d.chunks[chunk]
	state := d.b.half(d.b.descriptor(chunk) + ChunkState).Load()
	used, _ := d.b.committed(chunk)
	p.left, p.used = state >= ChunkUnread, max(used, p.used)
	d.recycle(chunk)
	return p
}

func (d *Drain) recycle(chunk int) {
	if p := &d.chunks[chunk]; p.left && p.read == p.used {
		*p = progress{}
		d.b.word(d.b.descriptor(chunk) + ChunkCommit).Store(0)
		d.b.half(d.b.descriptor(chunk) + ChunkState).Store(ChunkFree)
	}
}

// deliver stops at the oldest frame that is not ripe.
func (d *Drain) deliver(visit func(*Source, *Frame)) (bytes int) {
	b := d.b
	d.spans = d.spans[:0]
	for chunk := range d.chunks {
		if p := &d.chunks[chunk]; p.read < p.used {
			d.spans = append(d.spans, b.span(chunk, p.read, p.used))
		}
	}
	b.merge(d.spans, func(offset int, _ uint64, source *Source) bool {
		chunk := (offset - b.ChunksOffset) / b.ChunkSize
		p := &d.chunks[chunk]
		if p.read+source.Shape.Size > p.ripe {
			return false
		}
		b.read(offset, source, &d.frame)
		p.read += source.Shape.Size
		bytes += source.Shape.Size
		d.recycle(chunk)
		visit(source, &d.frame)
		return true
	})
	for _, s := range d.spans {
		if p := &d.chunks[s.chunk]; s.offset == s.end && p.read < p.used { // merge passed over damage
			p.read, p.ripe, p.noted = p.used, p.used, p.used
		}
	}
	return bytes
}

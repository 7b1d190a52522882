package tracepoint

import (
	"fmt"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/tracedef"
)

// tally accounts for every frame of a run. During the run its parts are read one after
// another, so they add up exactly only while no hit is in progress.
type tally struct {
	// wanted counts the hits and steps that record a frame, whether or not it found room.
	wanted, dropped uint64
	// held counts the frames in the buffer, which take that many bytes, or else those in files.
	held, bytes  uint64
	hits, faults uint64
	// file is where the frames go, if they are streamed.
	file string
}

// Counts is the progress of a run.
type Counts struct {
	// Hits also counts those that record no frame.
	Hits, Frames, Dropped, Faults uint64
}

// Counts returns those of the current or last run.
func (e *Experiment) Counts() Counts {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.run == nil {
		return Counts{}
	}
	t := e.run.tally()
	return Counts{Hits: t.hits, Frames: t.held, Dropped: t.dropped, Faults: t.faults}
}

func (r *run) tally() tally {
	var t tally
	t.held, t.bytes = r.buffer.Usage()
	for id, source := range r.buffer.Sources() {
		t.faults += r.buffer.Count(id, frames.Faults)
		hits := r.buffer.Count(id, frames.Hits)
		if !source.Step {
			t.hits += hits
		}
		if source.Shape.Size != 0 {
			t.dropped += r.buffer.Count(id, frames.Drops)
			t.wanted += hits
		}
	}
	if r.stream != nil {
		totals := r.stream.Totals()
		t.held, t.dropped, t.file = totals.Frames, max(t.dropped, totals.Dropped), totals.Path
		if !r.active() {
			t.bytes = 0
		}
	}
	return t
}

// created counts the frames that were ever in the buffer.
func (t tally) created() uint64 { return max(t.held, t.wanted-min(t.wanted, t.dropped)) }

func (t tally) String() string {
	if t.file != "" {
		return fmt.Sprintf("%d recorded, %d on their way, %d dropped; streamed to %s", t.held, t.created()-t.held, t.dropped, t.file)
	}
	return fmt.Sprintf("%d recorded, %d overwritten, %d dropped", t.held, t.created()-t.held, t.dropped)
}

// count sums a counter over a probe's hits and steps.
func (r *run) count(p *probe, c frames.Counter) (n uint64) {
	for _, id := range p.sources() {
		n += r.buffer.Count(id, c)
	}
	return n
}

func (r *run) usage(id locationID) (u tracedef.Usage) {
	placed := r.placements[id]
	if placed == nil {
		return u
	}
	for _, p := range placed.history {
		u.Hits += r.buffer.Count(p.Policy.Source, frames.Hits)
		for _, source := range p.sources() {
			drops, hits := r.buffer.Count(source, frames.Drops), r.buffer.Count(source, frames.Hits)
			u.Bytes += (hits - min(hits, drops)) * uint64(r.buffer.Sources()[source].Shape.Size)
		}
	}
	return u
}

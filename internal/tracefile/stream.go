package tracefile

import (
	"fmt"
	"sync"
	"time"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/tracedef"
)

const (
	pollInterval = time.Millisecond
	restAfter    = time.Second
	// suddenRate is in bytes a second.
	suddenRate = 512 << 20
	// syncInterval bounds how far a file lags behind the buffer, and so what a kill loses.
	syncInterval = 20 * time.Millisecond
)

// Options says where a run is streamed to.
type Options struct {
	Path string
	// RotateSize, if not 0, is the size at which the run goes on in Path.1, Path.2 and so on.
	// A file holds at least its header and one frame.
	RotateSize int64
	// Keep, if not 0, is how many files to keep. The oldest are removed.
	Keep int
}

// Totals is what a Stream has done so far, over all of its files.
type Totals struct {
	Frames, Bytes uint64
	// Dropped counts the frames that found the buffer full, and those that could not be written.
	Dropped uint64
	// Path is the current file, and Files the number begun.
	Path  string
	Files int
	// BySource has the number of frames taken from each source. It must not be changed.
	BySource map[*frames.Source]uint64
}

// Stream moves frames from a buffer to files during a run. Its methods may be called from
// any goroutine, and only Close waits for the disk.
type Stream struct {
	series  *series
	closing chan struct{}
	done    chan struct{}
	close   sync.Once

	mu      sync.Mutex
	updates []Definitions
	totals  Totals
	err     error
}

// Start creates the file and drains b, whose Config has Streaming, until Close. It replaces the
// files of an earlier run. If a write fails, the Stream calls b.Stop, and Err says why.
func Start(b *frames.Buffer, o Options, d Definitions) (*Stream, error) {
	s := &Stream{closing: make(chan struct{}), done: make(chan struct{})}
	s.series = &series{encoder: newEncoder(b, d), options: o, pending: s.takeUpdates}
	if err := s.series.begin(); err != nil {
		return nil, fmt.Errorf("cannot write the trace: %w", err)
	}
	s.publish()
	go s.run(b)
	return s, nil
}

// Update changes what the files say of the run. Call it before adding the probes of a new
// location. Locations, variables, modules and threads that d no longer has are kept.
func (s *Stream) Update(d Definitions) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.updates = append(s.updates, d)
}

func (s *Stream) takeUpdates() []Definitions {
	s.mu.Lock()
	defer s.mu.Unlock()
	updates := s.updates
	s.updates = nil
	return updates
}

// Totals may lag a little until Close has returned.
func (s *Stream) Totals() Totals {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.totals
}

// Err says why the Stream ended the run, or is nil.
func (s *Stream) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

// Close writes the remaining frames and the final status, and returns Err. No hit may be in
// progress. The buffer is not used afterwards.
func (s *Stream) Close(final tracedef.Status) error {
	s.close.Do(func() {
		s.Update(Definitions{Status: final})
		close(s.closing)
	})
	<-s.done
	return s.Err()
}

func (s *Stream) publish() {
	totals := s.series.totals()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.totals, s.err = totals, s.series.err
}

func (s *Stream) run(b *frames.Buffer) {
	defer close(s.done)
	drain, add := b.Drain(), s.series.add
	// While nothing comes, the looks are as rare as still leaves the buffer room for a sudden stream.
	rest := min(max(time.Duration(b.Size)*time.Second/suddenRate, pollInterval), syncInterval)
	for synced, active := time.Now(), time.Now(); ; {
		s.series.drops.look(b)
		moved := drain.Pass(add) + drain.Pass(add)
		if time.Since(synced) >= syncInterval || s.series.err != nil && s.Err() == nil {
			s.series.sync()
			s.publish()
			synced = time.Now()
			if s.series.err != nil {
				b.Stop(frames.StopRequested, 0)
			}
		}
		if moved > b.Size/16 {
			continue
		}
		wait := pollInterval
		if moved > 0 {
			active = time.Now()
		} else if time.Since(active) > restAfter {
			wait = rest
		}
		select {
		case <-time.After(wait):
		case <-s.closing:
			drain.Finish(add)
			s.series.finish()
			s.publish()
			return
		}
	}
}

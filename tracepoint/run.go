package tracepoint

import (
	"errors"
	"fmt"
	"time"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/internal/tracefile"
	"github.com/tpserver/tpserver/target"
)

const (
	// Writers make no system call, so nothing can wake the server when they end a run. The probes stay
	// in, inert, until it looks: every shortestPoll, and ever more rarely while there are no hits.
	shortestPoll, longestPoll = 100 * time.Millisecond, 30 * time.Second
	// surveyInterval spaces the looks at which modules are loaded.
	surveyInterval = time.Second
)

var errRunning = errors.New("a trace run is going on; use tstop first")

// ending says why a run ended.
type ending struct {
	reason     tracedef.StopReason
	tracepoint int
	note       string
}

// run is one trace run, from tstart until the next one replaces it. The experiment's lock guards it.
type run struct {
	pid      int
	defs     *definitions
	bindings bindings
	programs agentexpr.Cache
	watches  map[int]target.Watch
	tracer   target.Tracer
	modules  *modules

	live   target.Run
	buffer *frames.Buffer
	// stream is nil unless the frames go to a file, and announced is what it was last told.
	stream    *tracefile.Stream
	announced tracefile.Definitions
	// describe returns what a trace file says of the run.
	describe func() tracefile.Definitions
	// switches says that some probe assigns $enable or $disable.
	switches   bool
	placements map[locationID]*placement
	// probes has every probe that the run has had, oldest first.
	probes []*probe
	// passSources has, for each tracepoint number, the source that counts its passes.
	passSources map[int]int
	returns     map[returnID]*location
	gaps        gaps

	started, stopped time.Time
	// startClock is CLOCK_MONOTONIC at started.
	startClock int64
	end        ending
	// byUser says that the stop note is the user's to set.
	byUser   bool
	stopNote string
	done     chan struct{}

	reader
}

func (r *run) active() bool { return r.stopped.IsZero() }

func (e *Experiment) start(pid int) error {
	if e.running() {
		return errRunning
	}
	defer relaxCollector()()
	r, err := e.newRun(pid)
	if err != nil {
		return err
	}
	if err := e.begin(r); err != nil {
		return errors.Join(err, r.close())
	}
	e.report(e.discard())
	e.run, e.defs.held = r, nil
	go e.poll(r)
	return nil
}

func (e *Experiment) newRun(pid int) (*run, error) {
	r := &run{
		pid: pid, defs: e.defs, modules: &modules{target: e.target, pid: pid},
		placements: map[locationID]*placement{}, passSources: map[int]int{}, done: make(chan struct{}),
		returns: map[returnID]*location{}, gaps: gaps{mailbox: &e.messages},
	}
	r.describe = func() tracefile.Definitions { return e.describe(r) }
	var err error
	if r.tracer, err = e.target.Tracer(pid); errors.Is(err, target.ErrGone) {
		return nil, errors.New("there is no program to trace; run one or attach to one first")
	} else if err != nil {
		return nil, err
	}
	if r.bindings, err = bind(e.defs.variables); err != nil {
		return nil, err
	}
	r.watches, err = e.resolveWatches(pid)
	return r, err
}

// begin keeps the last run's frames in case it fails, unless it needs their memory.
func (e *Experiment) begin(r *run) error {
	config := frames.Config{
		Size: e.bufferSize(), Aggregations: len(r.bindings.ofKind(ir.Aggregation)), Streaming: e.options.Output != "",
	}
	placements, err := r.prepareAll()
	if err != nil {
		return err
	}
	if config.LargestFrame, r.switches, err = r.foresee(); err != nil {
		return err
	}
	for _, p := range placements {
		config.LargestFrame, r.switches = max(config.LargestFrame, p.largestFrame()), r.switches || p.switches
	}
	if err := errors.Join(e.checkMemory(config.Size), e.checkOutput(config)); err != nil {
		return err
	}
	if e.run != nil && e.checkMemory(e.run.buffer.Size+config.Size) != nil {
		e.report(e.discard())
	}

	if r.live, err = r.tracer.Begin(target.RunOptions{Buffer: config, Switches: r.switches, Notify: r.gaps.add}); err != nil {
		return err
	}
	r.buffer = r.live.Buffer()
	r.buffer.SetCircular(e.circular)
	for number, enabled := range r.defs.awaited {
		r.buffer.Switch(uint64(number), enabled)
	}
	for _, v := range r.bindings {
		for _, offset := range cells(r.buffer, v.Variable) {
			r.buffer.Word(offset).Store(uint64(v.Initial))
		}
	}
	r.modules.survey()
	r.started, r.startClock = time.Now(), monotonic()
	if err := e.startStream(r); err != nil {
		return err
	}
	return r.place(placements)
}

// running reports whether a run is going on. It first completes one that has ended by itself.
func (e *Experiment) running() bool {
	r := e.run
	if r == nil || !r.active() {
		return false
	}
	end, ended := r.ended()
	if ended {
		e.report(e.finish(end))
	}
	return !ended
}

func (e *Experiment) poll(r *run) {
	var hits uint64
	var surveyed time.Time
	for wait := shortestPoll; ; {
		select {
		case <-r.done:
			return
		case <-time.After(wait):
		}
		e.mu.Lock()
		if wait = min(4*wait, longestPoll); e.run == r && e.running() {
			if now := r.tally().hits; now != hits {
				hits, wait = now, shortestPoll
			}
			if hits != 0 && time.Since(surveyed) >= surveyInterval {
				surveyed = time.Now()
				r.modules.survey()
				r.announce()
			}
		}
		e.mu.Unlock()
	}
}

// ended reports whether writers or the target have ended the run, and why.
func (r *run) ended() (ending, bool) {
	// The stream sets its error before it stops the buffer, so they are read in the other order.
	why, tracepoint := r.buffer.Stopped()
	if r.stream != nil && r.stream.Err() != nil {
		return ending{reason: tracedef.Failed, note: r.stream.Err().Error()}, true
	}
	switch why {
	case frames.StopFull:
		return ending{reason: tracedef.BufferFull}, true
	case frames.StopPassCount:
		return ending{reason: tracedef.PassCount, tracepoint: tracepoint}, true
	case frames.StopCountdown:
		return ending{reason: tracedef.Requested, note: "$stop_after ran out"}, true
	default:
	}
	if cause := r.live.Ended(); cause != "" {
		return ending{reason: tracedef.Requested, note: cause}, true
	}
	return ending{reason: tracedef.Failed, note: "the program overwrote the trace buffer"}, why != frames.Running
}

func (e *Experiment) stop(end ending) error {
	if !e.running() {
		return nil
	}
	r := e.run
	if r.byUser = end == (ending{reason: tracedef.Requested}); r.byUser {
		end.note = r.stopNote
	}
	return e.finish(end)
}

func (r *run) noteStop(note string) {
	if r.stopNote = note; r.byUser {
		r.end.note = note
	}
}

func (e *Experiment) finish(end ending) error {
	r := e.run
	r.buffer.Stop(frames.StopRequested, 0)
	err := r.live.Stop()
	r.end, r.stopped = end, time.Now()
	// Writers may have ended it long before the server looked.
	if why, _ := r.buffer.Stopped(); why != frames.StopRequested && why != frames.StopCorrupt {
		if last, ok := r.buffer.Newest(); ok && r.startClock < last && last < monotonic() {
			r.stopped = r.started.Add(time.Duration(last - r.startClock))
		}
	}
	close(r.done)
	r.forgetIndex()
	r.modules.survey()
	err = errors.Join(err, r.closeStream())
	// A full buffer is reported as the reason, and always drops the frame that found it full.
	if dropped := r.tally().dropped; dropped > 0 && end.reason != tracedef.BufferFull {
		e.messages.post(fmt.Sprintf("%d frames found no room and were dropped; see \"monitor probes\", and raise trace-buffer-size", dropped))
	}
	return err
}

func (e *Experiment) discard() error {
	r := e.run
	if r == nil {
		return nil
	}
	e.run = nil
	return r.close()
}

func (r *run) close() error {
	r.modules.close()
	if r.live == nil {
		return nil
	}
	r.buffer.Stop(frames.StopRequested, 0)
	err := r.live.Stop()
	if r.stream != nil && r.active() {
		r.end, r.stopped = ending{reason: tracedef.Failed, note: "the run could not start"}, time.Now()
		err = errors.Join(err, r.closeStream())
	}
	return errors.Join(err, r.live.Close())
}

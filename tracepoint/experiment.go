// Package tracepoint keeps what GDB defines for a trace run, carries the run out on any
// target, and reads its frames back (GDB manual, "Tracepoints" and "Tracepoint Packets").
//
// Errors are worded for the user, with the cause and the remedy.
package tracepoint

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/target"
)

// Options are the settings that do not come from GDB.
type Options struct {
	// Output, if not "", is the trace file that each run streams its frames to.
	Output string
	// RotateSize, if not 0, is the size in bytes at which Output goes on in a further file.
	RotateSize int64
	// RotateKeep, if not 0, is how many of the newest files are kept.
	RotateKeep int
	// ReadOnly refuses the commands that write a file which the client names.
	ReadOnly bool
	// Log may be nil.
	Log *slog.Logger
}

// Experiment is a server's tracing state: the definitions, and the current or last run.
// It outlives connections and processes. Its methods may be called from any goroutine,
// but not from one that the target's own methods wait for.
type Experiment struct {
	target   target.Target
	options  Options
	messages mailbox

	mu sync.Mutex
	// defs is what the next run will use. The last run keeps its own, so that a refused
	// tstart loses no frames.
	defs *definitions
	run  *run
	// watches outlive Init, because GDB sends that with every tstart.
	watches map[int]watch
	// size is the buffer's size in bytes, or 0 for the default.
	size                   int
	circular, disconnected bool
	user, notes            string
}

// New returns an experiment with nothing defined.
func New(t target.Target, o Options) *Experiment {
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	return &Experiment{target: t, options: o, messages: mailbox{log: o.Log}, defs: newDefinitions(), watches: map[int]watch{}}
}

// Init ends any run and starts a new set of definitions. The last run stays readable until Start.
func (e *Experiment) Init() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.defs = newDefinitions()
	return e.stop(ending{reason: tracedef.Requested})
}

// Start begins a run in a process. It plants every location or none.
func (e *Experiment) Start(pid int) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.start(pid)
}

// Stop ends the run, if there is one. Its frames stay readable.
func (e *Experiment) Stop() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.stop(ending{reason: tracedef.Requested})
}

// Disconnect is for when GDB has gone. It reports whether a run goes on without it.
func (e *Experiment) Disconnect() (running bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.run != nil {
		e.run.selected = nil
	}
	if !e.disconnected {
		e.report(e.stop(ending{reason: tracedef.Disconnected}))
	}
	return e.running()
}

// Close ends any run, completes its output file and frees its frames. Call it before the target's Close.
func (e *Experiment) Close() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	return errors.Join(e.stop(ending{reason: tracedef.Requested, note: "the server exited"}), e.discard())
}

// Running reports whether a run is going on, and in which process. It is cheaper than Status.
func (e *Experiment) Running() (pid int, running bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.running() {
		return 0, false
	}
	return e.run.pid, true
}

// Status describes the current or last run.
func (e *Experiment) Status() tracedef.Status {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.running()
	return e.status(e.run)
}

func (e *Experiment) status(r *run) tracedef.Status {
	size := uint64(e.bufferSize())
	s := tracedef.Status{
		Size: size, Free: size, Circular: e.circular, Disconnected: e.disconnected, User: e.user, Notes: e.notes,
	}
	if r != nil {
		tally := r.tally()
		s.Running, s.Start, s.Stop = r.active(), r.started, r.stopped
		s.Reason, s.Tracepoint, s.StopNote = r.end.reason, r.end.tracepoint, r.end.note
		s.Frames, s.Created, s.Free = tally.held, tally.created(), size-min(size, tally.bytes)
	}
	return s
}

// SetCircular says whether new frames replace the oldest in a full buffer. It applies at once.
func (e *Experiment) SetCircular(on bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.circular = on
	if e.running() {
		e.run.buffer.SetCircular(on)
	}
}

// SetDisconnected says whether a run goes on after Disconnect.
func (e *Experiment) SetDisconnected(on bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.disconnected = on
}

// SetUser names who is tracing.
func (e *Experiment) SetUser(user string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.user = user
}

// SetNotes describes the run.
func (e *Experiment) SetNotes(notes string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.notes = notes
}

// SetStopNote says why the user stopped the run. GDB sends it after the stop, and sends an
// empty one with every tstop, so it never replaces the cause of a run that ended otherwise.
func (e *Experiment) SetStopNote(note string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.run != nil {
		e.run.noteStop(note)
	}
}

// Markers lists the static tracepoint markers of a process.
func (e *Experiment) Markers(pid int) ([]target.Marker, error) {
	tracer, err := e.target.Tracer(pid)
	if err != nil {
		return nil, err
	}
	return tracer.Markers()
}

// Messages takes the lines that the user has yet to be shown, such as that a probe was switched
// off or that frames were dropped. They have been logged as warnings too.
func (e *Experiment) Messages() []string { return e.messages.take() }

// report passes on an error that has no request to answer.
func (e *Experiment) report(err error) {
	if err != nil {
		e.messages.post(err.Error())
	}
}

// mailbox has a lock of its own, because a target posts while the experiment's is held.
type mailbox struct {
	log     *slog.Logger
	mu      sync.Mutex
	lines   []string
	omitted int
}

const maxMessages = 100

func (m *mailbox) post(line string) {
	m.log.Warn(line)
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.lines) == maxMessages {
		m.omitted++
		return
	}
	m.lines = append(m.lines, line)
}

func (m *mailbox) take() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	lines := m.lines
	if m.omitted > 0 {
		lines = append(lines, fmt.Sprintf("%d more messages are in the server's log", m.omitted))
	}
	m.lines, m.omitted = nil, 0
	return lines
}

// Package record runs a plan with no GDB, on a program, a running process or the kernel.
package record

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/tpserver/tpserver/internal/plan"
	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/target"
	"github.com/tpserver/tpserver/tracepoint"
)

const tick = 200 * time.Millisecond

// Options describes a recording.
type Options struct {
	// Plan must be for the kind of target that is recorded.
	Plan *plan.Plan
	// Files says where the frames go. Its Log is not used, since messages go to Report.
	Files tracepoint.Options
	// BufferSize is 0 for the plan's or the default, whichever is larger.
	BufferSize int64
	// Duration is 0 for no limit.
	Duration time.Duration
	// Cancel is closed when the user asks for the end, as by Ctrl-C.
	Cancel <-chan struct{}
	// Report gets messages and the summary. With Live, it is a terminal, and gets running counts too.
	Report io.Writer
	Live   bool
}

// recording is what all three kinds have in common.
type recording struct {
	Options
	target     target.Target
	experiment *tracepoint.Experiment
	pid        int
	display    display

	// deadline fires when the Duration is over.
	deadline <-chan time.Time
	active   bool
	// unseen has the plan's files that have not been loaded at any time.
	unseen []plan.File
	// failures has what went wrong after the start.
	failures []error
}

func newRecording(t target.Target, o Options) (*recording, error) {
	o.Files.Log = nil
	e := tracepoint.New(t, o.Files)
	e.SetUser(o.Plan.User)
	e.SetNotes(o.Plan.Notes)
	// A size that suited a look in GDB may be far too small for a stream.
	size := o.BufferSize
	if size == 0 {
		size = max(int64(o.Plan.BufferSize), int64(e.Status().Size))
	}
	if err := e.SetBufferSize(size); err != nil {
		return nil, fmt.Errorf("%w (here, --buffer-size sets it)", err)
	}
	return &recording{Options: o, target: t, experiment: e, display: display{out: o.Report, live: o.Live}}, nil
}

// bind finds the plan's files. As with Plan.Bind, the error may come with a binding.
func (r *recording) bind() (*plan.Binding, error) {
	loaded, err := r.target.Modules(r.pid)
	if err != nil {
		return nil, err
	}
	return r.Plan.Bind(loaded)
}

func (r *recording) start(b *plan.Binding) error {
	if err := r.experiment.StartPlan(r.pid, b); err != nil {
		return err
	}
	r.active, r.unseen, r.display.started = true, b.Missing(), time.Now()
	if r.Duration > 0 {
		r.deadline = time.After(r.Duration)
	}
	r.display.say("Recording to " + r.Files.Output)
	for _, f := range r.unseen {
		r.display.say(fmt.Sprintf("Waiting for %s to be loaded", f.Path))
	}
	return nil
}

// follow is for when files may have been loaded or unloaded. What fails here leaves the other probes running.
func (r *recording) follow() {
	b, refusal := r.bind()
	if b == nil { // the process has gone, which ends the run
		return
	}
	r.fail(refusal)
	r.fail(r.experiment.FollowPlan(b))
	missing := b.Missing()
	r.unseen = slices.DeleteFunc(r.unseen, func(f plan.File) bool { return !slices.Contains(missing, f) })
}

// errIncomplete means that a recording was made, but that something went wrong which has been reported.
var errIncomplete = errors.New("the recording is incomplete")

func (r *recording) fail(err error) {
	if err != nil && !slices.ContainsFunc(r.failures, func(old error) bool { return old.Error() == err.Error() }) {
		r.failures = append(r.failures, err)
		r.display.say("tpserver: " + err.Error())
	}
}

// update shows the progress, and completes a run that has ended by itself.
func (r *recording) update() {
	if !r.active {
		return
	}
	if _, running := r.experiment.Running(); !running {
		r.stop("")
		return
	}
	r.relay()
	r.display.progress(r.experiment.Counts())
}

func (r *recording) relay() {
	for _, message := range r.experiment.Messages() {
		r.display.say("tpserver: " + message)
	}
}

// stop ends the run, with a note for the file unless it has ended already, and reports on it.
func (r *recording) stop(note string) {
	if !r.active {
		return
	}
	r.active = false
	r.experiment.SetStopNote(note)
	r.fail(r.experiment.Stop())
	status := r.experiment.Status()
	if status.Reason == tracedef.Failed {
		r.fail(errors.New(status.StopNote))
	}
	r.relay()
	for _, f := range r.unseen {
		r.display.say(fmt.Sprintf("tpserver: %s with build ID %s was never loaded, so its tracepoints did not run", f.Path, f.BuildID))
	}
	r.display.summary(r.experiment, status)
}

// close returns the recording's outcome.
func (r *recording) close() error {
	r.fail(r.experiment.Close())
	if len(r.failures) > 0 {
		return errIncomplete
	}
	return nil
}

func (r *recording) timeUp() { r.stop(fmt.Sprintf("--duration %v was over", r.Duration)) }

func (r *recording) cancelled() {
	r.Cancel = nil
	r.stop("a signal asked for the end")
}

// Kernel records until the run ends, the time is up or a signal comes.
func Kernel(k target.Kernel, o Options) error {
	r, err := newRecording(k, o)
	if err != nil {
		return err
	}
	r.pid = k.Threads(false)[0].ID.PID
	b, err := r.bind()
	if err == nil {
		err = r.start(b)
	}
	if err != nil {
		return err
	}
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for r.active {
		select {
		case <-ticker.C:
			if r.needsLibraries() {
				r.follow()
			}
			r.update()
		case <-r.deadline:
			r.timeUp()
		case <-r.Cancel:
			r.cancelled()
		}
	}
	return r.close()
}

// needsLibraries reports whether the plan refers to a file that can come and go.
func (r *recording) needsLibraries() bool {
	return slices.ContainsFunc(r.Plan.Files, func(f plan.File) bool { return !f.Main })
}

package tracepoint

import (
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/internal/tracefile"
	"github.com/tpserver/tpserver/target"
)

var errReadOnly = errors.New("the server was started with --read-only, so it writes no file that GDB names")

// Save writes the frames to a trace file on the server's machine.
func (e *Experiment) Save(path string) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.running()
	r := e.run
	switch {
	case e.options.ReadOnly:
		return fmt.Errorf("%w; use tsave without -r", errReadOnly)
	case r == nil:
		return errNoRun
	case r.stream != nil:
		return e.streamed()
	case r.active() && e.circular:
		return errors.New("a circular buffer cannot be saved while the run overwrites it; use tstop first")
	}
	return tracefile.Save(path, r.describe(), r.buffer, r.freshFrames())
}

func (e *Experiment) describe(r *run) tracefile.Definitions {
	d := tracefile.Definitions{
		Layout: e.target.Layout(), Status: e.status(r),
		Variables: slices.Clone(r.defs.variables), Locations: r.defs.list(), Modules: r.modules.list(), Gaps: r.gaps.list(),
	}
	if _, kernel := e.target.(target.Kernel); !kernel {
		d.PID = r.pid
		d.Threads = slices.DeleteFunc(e.target.Threads(true), func(t target.Thread) bool { return t.ID.PID != r.pid })
	}
	return d
}

func (e *Experiment) streamed() error {
	return fmt.Errorf(`the frames went to %s on the server's machine; read it with "target tfile" or "tpserver dump"`, e.options.Output)
}

// checkOutput refuses a streaming run that could write nothing.
func (e *Experiment) checkOutput(c frames.Config) error {
	if !c.Streaming {
		return nil
	}
	if c.LargestFrame > c.Size {
		return fmt.Errorf("a frame of %d bytes does not fit the trace buffer; raise trace-buffer-size", c.LargestFrame)
	}
	return tracefile.Check(e.options.Output)
}

func (e *Experiment) startStream(r *run) (err error) {
	if o := e.options; o.Output != "" {
		r.stream, err = tracefile.Start(r.buffer, tracefile.Options{Path: o.Output, RotateSize: o.RotateSize, Keep: o.RotateKeep}, r.describe())
	}
	return err
}

// announce tells the stream what the run has gained. Each update costs a write, so an idle run sends none.
func (r *run) announce() {
	if r.stream == nil {
		return
	}
	d := r.describe()
	status := d.Status
	d.Status = tracedef.Status{User: status.User, Notes: status.Notes}
	for i := range d.Threads {
		d.Threads[i].CPU = 0
	}
	if !reflect.DeepEqual(d, r.announced) {
		r.announced, d.Status = d, status
		r.stream.Update(d)
	}
}

// closeStream completes the file. If the last writes fail, that becomes the reason why the run ended.
func (r *run) closeStream() error {
	if r.stream == nil {
		return nil
	}
	r.announce()
	err := r.stream.Close(r.describe().Status)
	if err != nil {
		r.end, r.byUser = ending{reason: tracedef.Failed, note: err.Error()}, false
	}
	return err
}

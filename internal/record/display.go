package record

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/tracepoint"
)

// eraseLine returns to the start of a terminal's line and clears it.
const eraseLine = "\r\x1b[K"

// display keeps one line of counts below the messages.
type display struct {
	out     io.Writer
	live    bool
	started time.Time
	// showing says that the counts are on the screen.
	showing bool
}

func (d *display) say(text string) {
	if d.showing {
		fmt.Fprint(d.out, eraseLine)
		d.showing = false
	}
	fmt.Fprintln(d.out, strings.TrimRight(text, "\n"))
}

func (d *display) progress(c tracepoint.Counts) {
	if d.live {
		fmt.Fprintf(d.out, "%s%v: %d hits, %d frames, %d dropped, %d faults\r",
			eraseLine, time.Since(d.started).Truncate(time.Second), c.Hits, c.Frames, c.Dropped, c.Faults)
		d.showing = true
	}
}

// summary shows what a GDB user would ask for after a run, and what no frame holds.
func (d *display) summary(e *tracepoint.Experiment, s tracedef.Status) {
	reason := s.StopNote
	switch s.Reason {
	case tracedef.PassCount:
		reason = fmt.Sprintf("tracepoint %d reached its pass count", s.Tracepoint)
	case tracedef.BufferFull:
		reason = "the buffer was full"
	case tracedef.Failed:
		reason = "an error"
	default:
	}
	d.say(fmt.Sprintf("Stopped after %v: %s", s.Stop.Sub(s.Start).Round(time.Millisecond), reason))
	for _, c := range e.Commands() {
		if !slices.Contains([]string{"probes", "agg", "variables"}, c.Name) {
			continue
		}
		if text, err := c.Run(0, ""); err == nil { // the error would be that the run has no such variable
			d.say(text)
		}
	}
}

package dump

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/internal/tracefile"
)

// The tracepoints of convert's run.
const (
	enterF = iota + 1
	leaveF
	enterG
	leaveG
	insideF
)

func location(number int, addr uint64, at, action string) tracedef.Location {
	return tracedef.Location{Number: number, Addr: addr, Sources: []tracedef.Source{{Kind: "at", Text: at}, {Kind: "cmd", Text: action}}}
}

// convert takes frames that are a microsecond apart, and returns "TID NAME START+DURATION" for
// each slice and "TID NAME TIME" for each instant, sorted.
func convert(t *testing.T, frames ...tracefile.Frame) (events []string) {
	h := &tracefile.Header{Version: 1, Origin: 5000, Definitions: tracefile.Definitions{PID: 7, Locations: []tracedef.Location{
		location(enterF, 0x10, "f", "collect $rdi"), location(leaveF, 0x10, "f", "collect $kret"),
		location(enterG, 0x20, "*g", ""), location(leaveG, 0x24, "g", "collect $kret"),
		location(insideF, 0x18, "*f+8", ""),
	}}}
	p, resolver := newPerfettoFormat(func(string, ...any) {}), newResolver(&symbols{programs: &programs{}})
	out := p.file(nil, h)
	for i, f := range frames {
		f.Stamped, f.Time, f.Return = true, h.Origin+1000*int64(i), f.Tracepoint == leaveF || f.Tracepoint == leaveG
		out = p.frame(out, resolver.resolve(h, &f))
		require.LessOrEqual(t, p.waiting, maxWaiting+1000)
	}
	var file struct {
		TraceEvents []struct {
			Name, Ph string
			Ts, Dur  float64
			PID, TID int
		}
	}
	require.NoError(t, json.Unmarshal(p.end(out, h), &file))
	for _, e := range file.TraceEvents {
		require.Equal(t, 7, e.PID)
		switch e.Ph {
		case "X":
			events = append(events, fmt.Sprintf("%d %s %g+%g", e.TID, e.Name, e.Ts, e.Dur))
		case "i":
			events = append(events, fmt.Sprintf("%d %s %g", e.TID, e.Name, e.Ts))
		}
	}
	slices.Sort(events)
	return events
}

func hits(tid int, tracepoints ...int) (frames []tracefile.Frame) {
	for _, n := range tracepoints {
		frames = append(frames, tracefile.Frame{Tracepoint: n, TID: tid})
	}
	return frames
}

func TestPerfettoPairsEntriesWithReturns(t *testing.T) {
	for name, c := range map[string]struct {
		frames []tracefile.Frame
		want   []string
	}{
		"nested":     {hits(1, enterF, insideF, enterG, leaveG, leaveF), []string{"1 *f+8 1", "1 *g 2+1", "1 f 0+4"}},
		"recursion":  {hits(1, enterF, enterF, leaveF, leaveF), []string{"1 f 0+3", "1 f 1+1"}},
		"longjmp":    {hits(1, enterF, enterG, leaveF), []string{"1 *g 1", "1 f 0+2"}},
		"unmatched":  {hits(1, leaveF, enterF), []string{"1 f 0", "1 f 1"}},
		"threads":    {slices.Concat(hits(1, enterF), hits(2, enterF), hits(1, leaveF), hits(2, leaveF)), []string{"1 f 0+2", "2 f 1+2"}},
		"drops":      {append(hits(1, enterF), tracefile.Frame{Tracepoint: leaveF, TID: 1, Dropped: 2}), []string{"1 f 0", "1 f 1"}},
		"idle tasks": {[]tracefile.Frame{{Tracepoint: enterF}, {Tracepoint: leaveF, CPU: 1}}, []string{"8388608 f 0", "8388609 f 1"}},
		"empty":      {},
	} {
		require.Equal(t, c.want, convert(t, c.frames...), name)
	}
}

func TestPerfettoHoldsFewEntriesBackAndLosesNone(t *testing.T) {
	const entries = maxWaiting / 80
	require.Len(t, convert(t, slices.Repeat(hits(1, enterF), entries)...), entries)
}

package tracefile

import (
	"errors"
	"io"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/target"
)

const (
	testPC   = 0x401000
	testAddr = 0x404000
)

// wordShape holds the eight bytes at testAddr.
var wordShape = frames.Shape{Size: 32, ClearAt: 24, Items: []frames.Item{{Size: 8, DataAt: 16, PresentAt: 24, Addr: testAddr}}}

// rig is a run whose frames the test writes. Source 0 has wordShape.
type rig struct {
	*testing.T
	b      *frames.Buffer
	writer frames.Writer
	d      Definitions
	path   string
	hits   uint64
}

func newRig(t *testing.T, size int, streaming bool) *rig {
	layout := frames.NewLayout(frames.Config{Size: size, LargestFrame: 256, Writers: 1, CPUs: 4, Streaming: streaming})
	r := &rig{T: t, b: frames.NewBuffer(make([]byte, layout.Total), layout), path: filepath.Join(t.TempDir(), "run.tf")}
	r.writer = r.b.NewWriter(0, 77)
	r.d = Definitions{
		Layout: amd64.BaseLayout(), PID: 70,
		Status:    tracedef.Status{Start: time.UnixMicro(time.Now().UnixMicro()), Size: uint64(size)},
		Variables: []tracedef.Variable{{Number: 1, Name: "n", Initial: -5}},
		Locations: []tracedef.Location{{Number: 1, Addr: testPC, Enabled: true, Sources: []tracedef.Source{{Kind: "at", Text: "*0x401000"}}}},
		Modules:   []target.Module{{Path: "/srv/my app --x/é", BuildID: "abcd", Bias: 0x1000, Start: 0x400000, End: 0x405000, Main: true}},
		Threads:   []target.Thread{{ID: target.ThreadID{PID: 70, TID: 77}, Name: "a -->\n"}},
	}
	r.source(&frames.Source{Tracepoint: 1, Location: testPC, PC: testPC, Shape: wordShape})
	return r
}

func (r *rig) source(s *frames.Source) int {
	n, err := r.b.AddSource(s)
	require.NoError(r, err)
	return n
}

func (r *rig) record(source int, regs *amd64.Registers, data ...frames.Datum) {
	r.writer.Record(&frames.Policy{Source: source}, frames.Stamp{Ticks: uint64(monotonic()), TID: 77, CPU: 3}, regs, data)
}

// hit records frames whose words count up from 0.
func (r *rig) hit(count int) {
	for range count {
		r.record(0, nil, frames.Datum{Addr: testAddr, Data: le.AppendUint64(nil, r.hits)})
		r.hits++
	}
}

func (r *rig) start(o Options) *Stream {
	o.Path = r.path
	s, err := Start(r.b, o, r.d)
	require.NoError(r, err)
	r.Cleanup(func() { _ = r.stop(s) })
	return s
}

func (r *rig) stop(s *Stream) error {
	status := r.d.Status
	status.Reason = tracedef.Requested
	return s.Close(status)
}

// catchUp waits until the stream has dealt with every hit.
func (r *rig) catchUp(s *Stream) {
	require.Eventually(r, func() bool { return s.Totals().Frames+s.Totals().Dropped >= r.hits }, time.Minute, time.Millisecond)
}

// contents is all that a Reader gave.
type contents struct {
	*Header
	frames []Frame
	// end is nil for io.EOF.
	end error
}

func readAll(r *Reader) (c contents) {
	for {
		var f Frame
		if c.end = r.Next(&f); c.end != nil {
			break
		}
		f.registers, f.Marker = slices.Clone(f.registers), slices.Clone(f.Marker)
		for i := range f.Memory {
			f.Memory[i].Data = slices.Clone(f.Memory[i].Data)
		}
		c.frames = append(c.frames, f)
	}
	if c.Header = r.Header; errors.Is(c.end, io.EOF) {
		c.end = nil
	}
	return c
}

// readWhole reads a file that must be in good form.
func readWhole(t require.TestingT, path string) contents {
	r, err := OpenReader(path)
	require.NoError(t, err)
	defer r.Close()
	c := readAll(r)
	require.NoError(t, c.end)
	return c
}

func (c contents) words() []uint64 {
	words := []uint64{}
	for _, f := range c.frames {
		words = append(words, le.Uint64(f.Memory[0].Data))
	}
	return words
}

func count(from, to int) []uint64 {
	words := []uint64{}
	for n := from; n < to; n++ {
		words = append(words, uint64(n))
	}
	return words
}

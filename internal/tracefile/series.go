package tracefile

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/target"
)

const (
	// batchSize is small enough for a batch to be in the CPU's cache when it is written.
	batchSize = 256 << 10
	// headerSlack is room for the tracepoints and modules that a run gains later.
	headerSlack = 32 << 10
	maxThreads  = 128
)

// series is the files of one run. After an error it only counts frames, as lost.
type series struct {
	*encoder
	options Options
	// pending takes the updates that have not been applied.
	pending func() []Definitions
	out     *output
	err     error

	batch   []byte
	batched uint64
	// taken counts the frames given to add, and saved those that are in files.
	taken, saved, bytes uint64
	drops               drops
	// hasRegisters says that the current file depends on the size of the register block.
	hasRegisters bool
	// shown is the state that the header was last written for.
	shown [4]uint64
}

func (s *series) path() string { return PartPath(s.options.Path, s.header.Part) }

func (s *series) begin() error {
	s.header.Status.Running = true
	var err error
	if s.out, err = s.create(); err != nil {
		return err
	}
	removeParts(s.options.Path)
	return nil
}

// removeParts removes the later files of an earlier run, which would pass for this one's.
func removeParts(path string) {
	entries, _ := os.ReadDir(filepath.Dir(path)) // what cannot be listed is overwritten in its turn
	for _, entry := range entries {
		suffix, ok := strings.CutPrefix(entry.Name(), filepath.Base(path)+".")
		part, err := strconv.Atoi(suffix)
		if !ok || err != nil || part < 1 || !entry.Type().IsRegular() {
			continue
		}
		if r, err := OpenReader(PartPath(path, part)); err == nil {
			if r.Header.Part == part && !r.Live() {
				_ = os.Remove(PartPath(path, part))
			}
			_ = r.Close()
		}
	}
}

func (s *series) create() (*output, error) {
	slack := headerSlack
	if s.options.RotateSize > 0 {
		slack = int(min(headerSlack, s.options.RotateSize/16))
	}
	header := s.describe(Open, 0)
	out, err := createOutput(s.path(), endHeader(header, (len(header)+slack)/page*page+page))
	if err != nil {
		return nil, explain(s.path(), err)
	}
	s.bytes += uint64(out.end) + uint64(len(terminator))
	return out, nil
}

// describe brings the header up to date, for a file with that many frames.
func (s *series) describe(state State, count uint64) []byte {
	usage := s.count(func(source *frames.Source) uint64 {
		if o := s.sources[source]; o != nil {
			return o.frames
		}
		return 0
	})
	h := s.header
	h.State, h.Dropped = state, h.Dropped+s.lost()
	h.Status.Frames, h.Status.Created = count, count
	switch {
	case s.err != nil:
		h.Status.Running, h.Status.Reason, h.Status.Tracepoint = false, tracedef.Failed, 0
		h.Status.StopNote = s.err.Error()
	case state == Continued:
		h.Status.Running, h.Status.Reason = false, tracedef.Requested
		h.Status.StopNote = "continued in " + filepath.Base(PartPath(s.options.Path, h.Part+1))
	}
	if !h.Status.Running && h.Status.Stop.IsZero() {
		h.Status.Stop = time.Now()
	}
	return h.paged(usage)
}

func (s *series) lost() uint64 { return s.taken - s.saved - s.batched }

func (s *series) fail(err error) {
	if s.err == nil && err != nil {
		s.err = err
	}
}

func (s *series) add(source *frames.Source, f *frames.Frame) {
	if (s.last == nil || s.last.source != source) && s.sources[source] == nil {
		s.introduce(source, f)
	}
	if s.err == nil {
		start := len(s.batch)
		s.batch = s.appendFrame(s.batch, f, s.origin(source).impliedPC, s.drops.untold(f.Time))
		size := s.out.end + int64(len(s.batch)+len(terminator))
		if s.options.RotateSize > 0 && size > s.options.RotateSize && s.out.frames+s.batched > 0 {
			s.batch = s.batch[:start]
			s.rotate()
			s.add(source, f)
			return
		}
		s.drops.told = s.drops.due
		s.hasRegisters = s.hasRegisters || f.Registers.Has&amd64.General != 0
		s.origin(source).frames++
		s.batched++
	}
	s.taken++
	if len(s.batch) >= batchSize {
		s.flush()
	}
}

// introduce makes sure that the file's header describes a source before its first frame.
func (s *series) introduce(source *frames.Source, f *frames.Frame) {
	changed := s.taken == 0
	if changed {
		s.header.Origin = min(s.header.Origin, f.Time)
	}
	if source.Tracepoint == 0 {
		s.fail(fmt.Errorf("%s: a trace file cannot hold tracepoint 0; number tracepoints from 1", s.path()))
	}
	if s.header.Layout.BlockSize(source.Shape.Registers) > s.header.RegisterSize {
		if s.hasRegisters {
			s.rotate()
		}
		s.sizeRegisters()
		changed = true
	}
	if s.apply() || changed {
		s.rewrite(Open)
	}
	s.origin(source)
}

func (s *series) flush() {
	if s.batched == 0 {
		return
	}
	s.drops.look(s.b)
	end, count := s.out.end, s.out.frames
	if err := s.out.append(s.batch, s.batched); err != nil {
		s.fail(explain(s.path(), err))
	}
	s.saved, s.bytes = s.saved+s.out.frames-count, s.bytes+uint64(s.out.end-end)
	s.batch, s.batched = s.batch[:0], 0
}

// apply takes in the pending updates, and reports whether there were any.
func (s *series) apply() bool {
	h, updates := &s.header, s.pending()
	for _, d := range updates {
		h.Status = d.Status
		h.PID = cmp.Or(d.PID, h.PID)
		h.Variables = union(h.Variables, d.Variables, func(v tracedef.Variable) int { return v.Number })
		h.Locations = union(h.Locations, d.Locations, func(l tracedef.Location) place { return place{l.Number, l.Addr} })
		h.Modules = union(h.Modules, d.Modules, func(m target.Module) target.Module { return m })
		h.Gaps = union(h.Gaps, d.Gaps, func(gap string) string { return gap })
		h.Threads = union(h.Threads, d.Threads, func(t target.Thread) target.ThreadID { return t.ID })
	}
	h.Threads = h.Threads[:min(len(h.Threads), maxThreads)]
	return len(updates) > 0
}

// union keeps the order of old, and the values of next.
func union[T any, K comparable](old, next []T, key func(T) K) []T {
	out, index := slices.Clone(old), map[K]int{}
	for i, item := range out {
		index[key(item)] = i
	}
	for _, item := range next {
		if i, ok := index[key(item)]; ok {
			out[i] = item
		} else {
			out = append(out, item)
		}
	}
	return out
}

// rewrite updates the current file's header. Definitions that outgrow it start the next file.
func (s *series) rewrite(state State) {
	if !s.fit(s.out, s.describe(state, s.out.frames)) && s.err == nil {
		s.rotate()
		s.fit(s.out, s.describe(state, s.out.frames))
	}
}

// fit writes as much of a header as out has room for: all, or else the page with the status.
func (s *series) fit(out *output, header []byte) (whole bool) {
	if whole = len(header) < len(out.header); whole {
		header = endHeader(header, len(out.header))
	} else {
		header = append(header[:page], out.header[page:]...)
	}
	if err := out.setHeader(header); err != nil {
		s.fail(explain(out.file.Name(), err))
	}
	return whole
}

// rotate has the next file ready before the current one points to it.
func (s *series) rotate() {
	if s.flush(); s.err != nil {
		return
	}
	old, farewell := s.out, s.describe(Continued, s.out.frames)
	s.header.Part++
	next, err := s.create()
	if err != nil {
		s.header.Part--
		s.fail(err)
		return
	}
	s.out, s.hasRegisters = next, false
	s.fit(old, farewell)
	s.fail(old.file.Close())
	if oldest := s.header.Part - s.options.Keep; s.options.Keep > 0 && oldest >= 0 {
		_ = os.Remove(PartPath(s.options.Path, oldest)) // the user may have moved it away
	}
}

// sync puts all that has been added in the file. An idle run causes no writes.
func (s *series) sync() {
	s.flush()
	updated := s.apply()
	s.count(func(*frames.Source) uint64 { return 0 })
	now := [4]uint64{s.taken, s.lost(), s.header.Dropped, s.header.Faults}
	if updated || now != s.shown {
		s.rewrite(Open)
		s.shown = now
	}
}

func (s *series) finish() {
	s.flush()
	s.apply()
	s.header.Status.Running = false
	s.rewrite(Closed)
	s.fail(s.out.file.Close())
}

func (s *series) totals() Totals {
	t := Totals{
		Frames: s.saved, Bytes: s.bytes, Dropped: s.header.Dropped + s.lost(),
		Path: s.path(), Files: s.header.Part + 1, BySource: map[*frames.Source]uint64{},
	}
	for source, o := range s.sources {
		t.BySource[source] = o.frames
	}
	return t
}

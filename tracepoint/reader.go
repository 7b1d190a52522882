package tracepoint

import (
	"errors"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
)

var errOverwritten = errors.New("the run is overwriting the frames that are being read; use tstop first")

// Frame is a frame and its place in time order. It does not change.
type Frame struct {
	frames.Frame
	Number int
	// PID is the process that was traced.
	PID int
}

// reader is the state of reading a run's frames.
type reader struct {
	index *frames.Index
	// indexed is the state of the buffer before the index was made.
	indexed  fingerprint
	selected *Frame

	// encoded is the frame before number next as trace files hold it. It starts at offset.
	encoded []byte
	offset  uint64
	next    int
	scratch frames.Frame
}

// fingerprint changes whenever a chunk is reused.
type fingerprint struct{ tickets, frames, bytes uint64 }

func (r *run) fingerprint() fingerprint {
	f := fingerprint{tickets: r.buffer.Word(frames.TicketOffset).Load()}
	f.frames, f.bytes = r.buffer.Usage()
	return f
}

func (r *reader) forgetIndex() {
	r.index = nil
	r.rewind()
}

func (r *reader) rewind() { r.encoded, r.offset, r.next = r.encoded[:0], 0, 0 }

// frames returns the index. During a run it covers the frames there were when it was made.
func (r *run) frames() *frames.Index {
	if r.index == nil {
		r.indexed = r.fingerprint()
		r.index = r.buffer.Index()
	}
	return r.index
}

// freshFrames is like frames, but takes in those that a run has added.
func (r *run) freshFrames() *frames.Index {
	if r.active() && r.index != nil && r.fingerprint() != r.indexed {
		r.forgetIndex()
	}
	return r.frames()
}

// intact is asked after frames have been copied. A circular buffer that has wrapped can be
// read during its run only as long as nothing is written.
func (r *run) intact() error {
	if r.active() && r.buffer.Word(frames.TicketOffset).Load() > uint64(r.buffer.Chunks) && r.fingerprint() != r.indexed {
		return errOverwritten
	}
	return nil
}

// Select selects a frame by number, or none if that is negative. If there is no such frame it
// returns nil and keeps the selection, as GDB expects.
func (e *Experiment) Select(number int) (*Frame, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.running()
	switch {
	case e.run == nil:
		return nil, nil
	case number < 0:
		e.run.selected = nil
		return nil, nil
	case e.run.stream != nil:
		return nil, e.streamed()
	}
	return e.run.choose(number)
}

// Find selects the first frame after the selected one that matches, and otherwise is like Select.
func (e *Experiment) Find(match func(tracepoint int, pc uint64) bool) (*Frame, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.running()
	r, from := e.run, 0
	if r == nil {
		return nil, nil
	}
	if r.stream != nil {
		return nil, e.streamed()
	}
	if r.selected != nil {
		from = r.selected.Number + 1
	}
	return r.choose(r.freshFrames().Find(from, match))
}

func (r *run) choose(number int) (*Frame, error) {
	f := &Frame{Number: number, PID: r.pid}
	if !r.freshFrames().Read(number, &f.Frame) {
		return nil, nil
	}
	if err := r.intact(); err != nil {
		return nil, err
	}
	r.selected = f
	return f, nil
}

// Selected returns the selected frame, or nil.
func (e *Experiment) Selected() *Frame {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.run == nil {
		return nil
	}
	return e.run.selected
}

// ReadMemory reads memory as it was in the selected frame: what the frame holds, and what
// cannot have changed. It returns how many bytes are known from addr on.
func (e *Experiment) ReadMemory(addr uint64, buf []byte) (n int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	r := e.run
	for r != nil && r.selected != nil && n < len(buf) {
		got := r.readPiece(addr+uint64(n), buf[n:])
		if got == 0 {
			break
		}
		n += got
	}
	return n
}

// ReadConstant reads the code and constants of the last run's modules, which outlast its process.
// It returns how many bytes are known from addr on.
func (e *Experiment) ReadConstant(addr uint64, buf []byte) int {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.run == nil {
		return 0
	}
	return e.run.modules.readConstant(addr, buf, e.run.defs.readOnly)
}

func (r *run) readPiece(addr uint64, buf []byte) int {
	for _, m := range r.selected.Memory {
		if offset := addr - m.Addr; offset < uint64(len(m.Data)) {
			return copy(buf, m.Data[offset:])
		}
	}
	for _, m := range r.selected.Memory { // what was collected comes before any constant
		if ahead := m.Addr - addr; ahead < uint64(len(buf)) {
			buf = buf[:ahead]
		}
	}
	return r.modules.readConstant(addr, buf, r.defs.readOnly)
}

// ReadTrace reads the frames as a trace file holds them, with whole register blocks. It returns
// 0 at the end. Reading on from the last offset takes time only for the bytes returned.
func (e *Experiment) ReadTrace(offset uint64, buf []byte) (n int, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	r := e.run
	if r == nil {
		return 0, nil
	}
	if r.stream != nil {
		return 0, e.streamed()
	}
	if offset == 0 {
		e.running()
		r.freshFrames()
	}
	if offset < r.offset {
		r.rewind()
	}
	index, layout := r.frames(), e.target.Layout()
	registerSize := layout.BlockSize(amd64.All)
	for n < len(buf) {
		if within := offset + uint64(n) - r.offset; within < uint64(len(r.encoded)) {
			n += copy(buf[n:], r.encoded[within:])
			continue
		}
		if r.next == index.Len() {
			break
		}
		r.offset, r.encoded = r.offset+uint64(len(r.encoded)), r.encoded[:0]
		if index.Read(r.next, &r.scratch) {
			if r.impliesRegisters(&r.scratch) {
				r.scratch.Registers.Has = amd64.PC
			}
			r.encoded = frames.AppendFrame(r.encoded, &r.scratch, layout, registerSize)
		}
		r.next++
	}
	if err := r.intact(); err != nil {
		return 0, err
	}
	return n, nil
}

// impliesRegisters reports whether a frame's tracepoint says all that was asked of its registers.
// GDB takes the PC of a frame without registers from a tracepoint that has one location and no
// while-stepping. That saves a block of kilobytes, and tdump then works where GDB has misplaced
// the tracepoint, as it does in a position-independent program.
func (r *run) impliesRegisters(f *frames.Frame) bool {
	locations := r.defs.byNumber[f.Tracepoint]
	if len(locations) != 1 || locations[0].StepCount != 0 || locations[0].Addr != f.PC() {
		return false
	}
	p := r.placements[locations[0].id()]
	return p != nil && p.onlyPC && len(p.history) == 1
}

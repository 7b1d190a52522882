package tracefile

import (
	"math"
	"slices"
	"time"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/tracedef"
)

// encoder turns the frames of one buffer into those of a file, and keeps that file's header.
type encoder struct {
	b      *frames.Buffer
	header Header
	// groups has the registers that a block of the header's size holds.
	groups  amd64.Groups
	sources map[*frames.Source]*origin
	last    *origin
}

// origin is what the encoder knows of a source.
type origin struct {
	source *frames.Source
	// impliedPC is what a reader takes the PC to be unless the frame says otherwise.
	impliedPC uint64
	frames    uint64
}

func newEncoder(b *frames.Buffer, d Definitions) *encoder {
	e := &encoder{b: b, header: Header{Definitions: d}, sources: map[*frames.Source]*origin{}}
	e.header.Origin = monotonic()
	if !d.Status.Start.IsZero() {
		e.header.Origin -= int64(time.Since(d.Status.Start))
	}
	e.sizeRegisters()
	return e
}

// sizeRegisters makes the register block as short as the buffer's sources allow.
func (e *encoder) sizeRegisters() {
	wanted := amd64.General
	for _, s := range e.b.Sources() {
		wanted |= s.Shape.Registers
	}
	e.header.RegisterSize, e.groups = e.header.Layout.BlockSize(wanted), 0
	for group := amd64.PC; group&amd64.All != 0; group <<= 1 {
		if size := e.header.Layout.BlockSize(group); size != 0 && size <= e.header.RegisterSize {
			e.groups |= group
		}
	}
}

func (e *encoder) origin(source *frames.Source) *origin {
	if e.last != nil && e.last.source == source {
		return e.last
	}
	if e.last = e.sources[source]; e.last == nil {
		e.last = &origin{source: source, impliedPC: e.header.firstAddrs()[source.Tracepoint]}
		e.sources[source] = e.last
	}
	return e.last
}

// firstAddrs has the address of each tracepoint's first location.
func (d *Definitions) firstAddrs() map[int]uint64 {
	addrs := map[int]uint64{}
	for _, l := range slices.Backward(d.Locations) {
		addrs[l.Number] = l.Addr
	}
	return addrs
}

// appendFrame adds f. dropped is the number of drops noticed since the frame before.
func (e *encoder) appendFrame(dst []byte, f *frames.Frame, impliedPC, dropped uint64) []byte {
	start := len(dst)
	dst = frames.AppendFrame(dst, f, e.header.Layout, e.header.RegisterSize)
	dst = appendVariable(dst, timeVariable, uint64(f.Time))
	dst = appendVariable(dst, tidVariable, uint64(f.TID))
	dst = appendVariable(dst, cpuVariable, uint64(f.CPU))
	if has := f.Registers.Has; has&amd64.General == 0 && f.PC() != impliedPC {
		dst = appendVariable(dst, pcVariable, f.PC())
	} else if has&amd64.General != 0 && (e.groups&^has != 0 || f.Registers.Missing<<(31-amd64.EFLAGS) != 0) {
		dst = appendVariable(dst, registersVariable, uint64(f.Registers.Missing)<<32|uint64(has))
	}
	if f.Return {
		dst = appendVariable(dst, returnVariable, 1)
	}
	if dropped != 0 {
		dst = appendVariable(dst, droppedVariable, dropped)
	}
	if f.Marker != "" {
		text := f.Marker[:min(len(f.Marker), math.MaxUint16-1)]
		dst = le.AppendUint16(le.AppendUint64(append(dst, 'M'), markerAddr), uint16(len(text)+1))
		dst = append(append(dst, text...), 0)
	}
	le.PutUint32(dst[start+2:], uint32(len(dst)-start-frameHeader))
	return dst
}

func appendVariable(dst []byte, number uint32, value uint64) []byte {
	return le.AppendUint64(le.AppendUint32(append(dst, 'V'), number), value)
}

// count brings the header's counts of drops and faults up to date, and returns each location's usage.
func (e *encoder) count(framesOf func(*frames.Source) uint64) map[place]tracedef.Usage {
	usage := map[place]tracedef.Usage{}
	e.header.Dropped, e.header.Faults = 0, 0
	for n, s := range e.b.Sources() {
		e.header.Dropped += e.b.Count(n, frames.Drops)
		e.header.Faults += e.b.Count(n, frames.Faults)
		u := usage[place{s.Tracepoint, s.Location}]
		if !s.Step {
			u.Hits += e.b.Count(n, frames.Hits)
		}
		u.Bytes += framesOf(s) * uint64(s.Shape.Size)
		usage[place{s.Tracepoint, s.Location}] = u
	}
	return usage
}

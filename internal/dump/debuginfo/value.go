package debuginfo

import (
	"bytes"
	"slices"

	"github.com/tpserver/tpserver/internal/tracefile"
)

// Snapshot is a frame that expressions are evaluated against.
type Snapshot struct {
	*tracefile.Frame
	// Used says, for each block of memory, whether a value has been read from it.
	Used []bool

	scratch []byte
}

// Reset turns to another frame. It ends the life of all values.
func (f *Snapshot) Reset(frame *tracefile.Frame) {
	f.Frame, f.scratch = frame, f.scratch[:0]
	f.Used = append(f.Used[:0], make([]bool, len(frame.Memory))...)
}

// run returns the collected bytes from addr to the end of the block that goes furthest.
func (f *Snapshot) run(addr uint64) (longest []byte) {
	for i, m := range f.Memory {
		if offset := addr - m.Addr; offset < uint64(len(m.Data)) {
			f.Used[i] = true
			if len(m.Data[offset:]) > len(longest) {
				longest = m.Data[offset:]
			}
		}
	}
	return longest
}

// read returns as many as were collected of the size bytes at addr.
func (f *Snapshot) read(addr uint64, size int64) []byte {
	data := slices.Clip(f.run(addr))
	for more := data; len(more) > 0 && int64(len(data)) < size; data = append(data, more...) {
		more = f.run(addr + uint64(len(data)))
	}
	return data[:min(int64(len(data)), size)]
}

// Presence says whether a value is in a frame.
type Presence uint8

// The presences. A Present array or record may still have parts that are not.
const (
	Present Presence = iota
	NotCollected
	OptimizedOut
)

// Value is an object in a frame. Unless it is in memory, data has as many bytes as its type.
type Value struct {
	Type *Type

	f        *Snapshot
	inMemory bool
	addr     uint64
	data     []byte
	// holes, if not nil, has the presence of each byte of data.
	holes   []Presence
	missing Presence
}

func (f *Snapshot) at(t *Type, addr uint64) Value {
	return Value{Type: t, f: f, inMemory: true, addr: addr}
}

func (f *Snapshot) absent(t *Type, why Presence) Value { return Value{Type: t, f: f, missing: why} }

func (f *Snapshot) held(t *Type, data []byte) Value {
	if int64(len(data)) < t.Size {
		return f.absent(t, NotCollected)
	}
	return Value{Type: t, f: f, data: data[:t.Size]}
}

func (f *Snapshot) bytesOf(word uint64) []byte {
	f.scratch = le.AppendUint64(f.scratch, word)
	return f.scratch[len(f.scratch)-8:]
}

func (f *Snapshot) word(t *Type, word uint64) Value { return f.held(t, f.bytesOf(word)) }

// StateVariable returns the trace state variable with that number.
func (f *Snapshot) StateVariable(number int) Value { return f.stateVariable(longType, number) }

func (f *Snapshot) stateVariable(t *Type, number int) Value {
	for _, v := range slices.Backward(f.Variables) {
		if v.Number == number {
			return f.word(t, uint64(v.Value))
		}
	}
	return f.absent(t, NotCollected)
}

// Presence is Present if any of the value's bytes is.
func (v Value) Presence() Presence {
	switch {
	case v.missing != Present || v.Type.Size == 0:
		return v.missing
	case v.inMemory:
		for _, m := range v.f.Memory {
			if v.addr-m.Addr < uint64(len(m.Data)) || m.Addr-v.addr < uint64(v.Type.Size) {
				return Present
			}
		}
		return NotCollected
	case len(v.holes) > 0:
		return slices.Min(v.holes)
	}
	return Present
}

// prefix returns the bytes up to the first that is not there.
func (v Value) prefix() []byte {
	if v.inMemory {
		return v.f.read(v.addr, v.Type.Size)
	}
	if i := slices.IndexFunc(v.holes, func(p Presence) bool { return p != Present }); i >= 0 {
		return v.data[:i]
	}
	return v.data
}

// Bytes returns the whole value, or false.
func (v Value) Bytes() ([]byte, bool) {
	data := v.prefix()
	return data, int64(len(data)) == v.Type.Size && v.missing == Present
}

// Word returns a value of up to 8 bytes, extended as its type demands.
func (v Value) Word() (uint64, bool) {
	data, ok := v.Bytes()
	return extend(littleEndian(data), 8*v.Type.Size, v.Type.Signed), ok && len(data) <= 8
}

func littleEndian(data []byte) uint64 {
	var wide [8]byte
	copy(wide[:], data)
	return le.Uint64(wide[:])
}

func extend(word uint64, bits int64, signed bool) uint64 {
	unused := 64 - min(bits, 64)
	if signed {
		return uint64(int64(word<<unused) >> unused)
	}
	return word << unused >> unused
}

// Text returns the collected characters of a value whose type IsText, and whether those are all.
// It returns nil if there are none.
func (v Value) Text() (text []byte, whole bool) {
	if v.Type.Kind == Array && v.Type.Count > 0 {
		text = v.prefix()
		whole = int64(len(text)) == v.Type.Size
	} else if addr, ok := v.address(); ok {
		text = v.f.read(addr, 1<<20)
	}
	if len(text) == 0 {
		return nil, false
	}
	text, _, ended := bytes.Cut(text, []byte{0})
	return text, whole || ended
}

// address is where a pointer points, or where an array starts.
func (v Value) address() (uint64, bool) {
	if v.Type.Kind == Array {
		return v.addr, v.inMemory
	}
	return v.Word()
}

func (v Value) part(t *Type, offset int64) Value {
	switch {
	case v.inMemory:
		return v.f.at(t, v.addr+uint64(offset))
	case v.missing != Present:
		return v.f.absent(t, v.missing)
	case offset < 0 || offset > int64(len(v.data))-t.Size:
		return v.f.absent(t, NotCollected)
	}
	part := v.f.held(t, v.data[offset:])
	if v.holes != nil {
		part.holes = v.holes[offset : offset+t.Size]
	}
	return part
}

// Index returns an element of an Array.
func (v Value) Index(i int64) Value { return v.part(v.Type.Element, i*v.Type.Element.Size) }

// Field returns a member of a Record.
func (v Value) Field(f *Field) Value {
	if f.length == 0 {
		return v.part(f.Type, f.offset)
	}
	data, ok := v.part(&Type{Size: (int64(f.shift) + int64(f.length) + 7) / 8}, f.offset).Bytes()
	if !ok {
		return v.f.absent(f.Type, NotCollected)
	}
	bits := littleEndian(data) >> f.shift
	if len(data) > 8 {
		bits |= uint64(data[8]) << (64 - f.shift)
	}
	return v.f.word(f.Type, extend(bits, int64(f.length), f.Type.Signed))
}

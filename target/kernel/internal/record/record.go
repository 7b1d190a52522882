// Package record decodes the records of kernel trace events, by their format files in tracefs
// (Linux's Documentation/trace/events.rst, "Event formats").
package record

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

const (
	// dynamicRoom is kept for each field whose length varies.
	dynamicRoom = 256
	// maxSize is what every kernel's buffer for a record can hold.
	maxSize = 2048
)

// Field is one member of a record.
type Field struct {
	Name         string
	Offset, Size int
	Signed       bool

	// element is the size of an array's elements, or 0.
	element       int
	text, pointer bool
	// A dynamic field holds the 16-bit offset and length of its data. The offset of
	// a relative one counts from the field's end.
	dynamic, relative bool
}

// Format describes the records of one event.
type Format struct {
	ID uint64
	// Fields leaves out those that all events have.
	Fields []Field
}

var (
	idLine    = regexp.MustCompile(`(?m)^ID: (\d{1,9})$`)
	fieldLine = regexp.MustCompile(`(?m)^\tfield:(.*?) ?(\w+)(\[.*\])?;\toffset:(\d{1,5});\tsize:(\d{1,5});\tsigned:(\d);`)
	wideTypes = regexp.MustCompile(`\b(?:__)?(?:[us]|[bl]e)(16|32|64)\b`)
)

// Parse reads a format file.
func Parse(text string) (*Format, error) {
	id := idLine.FindStringSubmatch(text)
	if id == nil {
		return nil, errors.New("the event's format has no ID")
	}
	f := &Format{ID: uint64(number(id[1]))}
	for _, m := range fieldLine.FindAllStringSubmatch(text, -1) {
		kind, bounds := m[1], m[3]
		field := Field{Name: m[2], Offset: number(m[4]), Size: number(m[5]), Signed: m[6] == "1"}
		if strings.HasPrefix(field.Name, "common_") {
			continue
		}
		field.relative = strings.HasPrefix(kind, "__rel_loc")
		field.dynamic = field.relative || strings.HasPrefix(kind, "__data_loc")
		field.pointer = strings.Contains(kind, "*")
		count := number(strings.Trim(bounds, "[]"))
		switch {
		case count > 0 && isWord(field.Size/count):
			field.element = field.Size / count
		case bounds != "" || field.dynamic || !isWord(field.Size):
			field.element = elementSize(kind)
		}
		field.text = field.element == 1 && strings.Contains(kind, "char") && !strings.Contains(kind, "unsigned")
		f.Fields = append(f.Fields, field)
	}
	return f, nil
}

func number(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}

func isWord(size int) bool { return size == 1 || size == 2 || size == 4 || size == 8 }

// elementSize is for an array whose length is not given. What it does not know is shown as bytes.
func elementSize(kind string) int {
	if m := wideTypes.FindStringSubmatch(kind); m != nil {
		return number(m[1]) / 8
	}
	if strings.Contains(kind, "long") || strings.Contains(kind, "*") {
		return 8
	}
	return 1
}

// Size is how much of a record is worth keeping.
func (f *Format) Size() int {
	fixed, room := 8, 0
	for _, field := range f.Fields {
		if fixed = max(fixed, field.Offset+field.Size); field.dynamic {
			room += dynamicRoom
		}
	}
	return min(fixed+room, maxSize)
}

// Text shows the first bytes of a record as "name=value" pairs. "..." stands for what lies beyond them.
func (f *Format) Text(record []byte) string {
	pairs := make([]string, len(f.Fields))
	for i, field := range f.Fields {
		pairs[i] = field.Name + "=" + field.show(record)
	}
	return strings.Join(pairs, " ")
}

func (f *Field) show(record []byte) string {
	part := func(offset, size int) (data []byte, whole bool) {
		return record[min(offset, len(record)):min(offset+size, len(record))], offset+size <= len(record)
	}
	data, whole := part(f.Offset, f.Size)
	if f.dynamic && len(data) == 4 {
		offset := int(binary.LittleEndian.Uint16(data))
		if f.relative {
			offset += f.Offset + f.Size
		}
		data, whole = part(offset, int(binary.LittleEndian.Uint16(data[2:])))
	} else if f.dynamic || f.element == 0 && !whole {
		return "..."
	}

	var text string
	switch {
	case f.element == 0:
		return f.showNumber(data)
	case f.text:
		data, _, ended := bytes.Cut(data, []byte{0})
		text, whole = strconv.Quote(string(data)), whole || ended
	default:
		var elements []string
		for ; len(data) >= f.element; data = data[f.element:] {
			elements = append(elements, f.showNumber(data[:f.element]))
		}
		text = "{" + strings.Join(elements, ", ") + "}"
	}
	if !whole {
		text += "..."
	}
	return text
}

func (f *Field) showNumber(data []byte) string {
	var word [8]byte
	unused := 64 - 8*copy(word[:], data)
	n := binary.LittleEndian.Uint64(word[:])
	switch {
	case f.Signed && !f.pointer:
		return fmt.Sprint(int64(n<<unused) >> unused)
	case f.pointer || n >= 1<<63: // so large a number is an address or a mask
		return fmt.Sprintf("%#x", n)
	}
	return fmt.Sprint(n)
}

package debuginfo

import (
	"cmp"
	"debug/dwarf"
	"fmt"
	"strings"
	"sync"

	"github.com/go-delve/delve/pkg/dwarf/godwarf"
	"github.com/go-delve/delve/pkg/dwarf/op"
)

// Kind says how the bytes of a value are shown.
type Kind uint8

// The kinds of type. Opaque stands for all that has no better form than its bytes.
const (
	Opaque Kind = iota
	Integer
	Character
	Boolean
	Enumeration
	Float
	Pointer
	Array
	Record
)

// Type is a type of C or a similar language. Delve's own types are read with all that they
// point to, which for the kernel is thousands, and lack base classes and references.
type Type struct {
	Kind   Kind
	Size   int64
	Signed bool
	// Element is what a pointer points to, or what an array has Count of.
	Element *Type
	Count   int64
	// Names has the names of an enumeration's values.
	Names map[uint64]string

	// A declarator would go between prefix and suffix.
	prefix, suffix string
	// plain tells char from signed char and unsigned char.
	plain     bool
	reference bool
	fields    func() []Field
	// definition finds the type that a bare declaration stands for.
	definition func() *Type
}

// Field is a member or a base class. Name is empty for an anonymous member.
type Field struct {
	Name string
	Type *Type

	base          bool
	offset        int64
	shift, length uint8 // of a bit field, from the byte at offset
}

const maxTypeDepth = 64

// The encodings of base types (DWARF 5, section 7.8).
const (
	encodingBoolean      = 0x02
	encodingFloat        = 0x04
	encodingSigned       = 0x05
	encodingSignedChar   = 0x06
	encodingUnsigned     = 0x07
	encodingUnsignedChar = 0x08
	encodingUTF          = 0x10
)

var (
	voidType       = &Type{prefix: "void"}
	intType        = integerType(4, true)
	longType       = integerType(8, true)
	typeQualifiers = map[dwarf.Tag]string{
		dwarf.TagConstType: "const", dwarf.TagVolatileType: "volatile",
		dwarf.TagRestrictType: "restrict", dwarf.TagAtomicType: "_Atomic",
	}
)

func integerType(size int64, signed bool) *Type {
	t := &Type{Kind: Integer, Size: size, Signed: signed, prefix: map[int64]string{1: "char", 2: "short", 4: "int", 8: "long"}[size]}
	if size == 1 {
		t.Kind = Character
	}
	if !signed {
		t.prefix = "unsigned " + t.prefix
	}
	return t
}

// Name spells the type as C does.
func (t *Type) Name() string {
	if t.suffix == "" || strings.HasSuffix(t.prefix, "*") {
		return t.prefix + t.suffix
	}
	return t.prefix + " " + t.suffix
}

// Fields lists the members of a Record.
func (t *Type) Fields() []Field {
	if t.fields == nil {
		return nil
	}
	return t.fields()
}

// IsText reports whether the type is an array of char, or a pointer to any kind of character.
func (t *Type) IsText() bool {
	return t.Kind == Array && t.Element.plain || t.Kind == Pointer && !t.reference && t.Element.Kind == Character
}

func (t *Type) integral() bool {
	return t.Size <= 8 && t.Kind != Opaque && t.Kind != Float && t.Kind != Array && t.Kind != Record
}

func (t *Type) renamed(prefix, suffix string) *Type {
	other := *t
	other.prefix, other.suffix = prefix, suffix
	return &other
}

func (t *Type) complete() *Type {
	if t.definition != nil {
		if defined := t.definition(); defined != nil {
			return defined.renamed(t.prefix, t.suffix)
		}
	}
	return t
}

func pointerTo(element *Type, mark string) *Type {
	t := &Type{Kind: Pointer, Size: 8, Element: element, reference: mark != "*", prefix: element.prefix, suffix: element.suffix}
	if !strings.HasSuffix(t.prefix, "*") {
		t.prefix += " "
	}
	if t.suffix != "" && t.suffix[0] != ')' {
		t.prefix, t.suffix = t.prefix+"(", ")"+t.suffix
	}
	t.prefix += mark
	return t
}

// arrayOf takes a negative count for an array of unknown length.
func arrayOf(element *Type, count int64) *Type {
	t := &Type{Kind: Array, Element: element, prefix: element.prefix, suffix: "[]" + element.suffix}
	if count >= 0 && count < 1<<40/max(element.Size, 1) {
		t.Count, t.Size, t.suffix = count, count*element.Size, fmt.Sprintf("[%d]%s", count, element.suffix)
	}
	return t
}

func (p *Program) tag(offset dwarf.Offset) dwarf.Tag {
	e, _ := p.children(offset, false)
	return e.Tag
}

// children returns an entry and, if wanted, its children.
func (p *Program) children(offset dwarf.Offset, wanted bool) (parent *dwarf.Entry, children []*dwarf.Entry) {
	r := p.dwarf.Reader()
	r.Seek(offset)
	parent, err := r.Next()
	if parent == nil || err != nil {
		return &dwarf.Entry{}, nil
	}
	for wanted && parent.Children {
		child, err := r.Next()
		if child == nil || err != nil || child.Tag == 0 {
			break
		}
		children = append(children, child)
		r.SkipChildren()
	}
	return parent, children
}

func (p *Program) typeOf(e godwarf.Entry, depth int) *Type {
	switch offset := e.Val(dwarf.AttrType).(type) {
	case nil:
		return voidType
	case dwarf.Offset:
		return p.typeAt(offset, depth)
	}
	return &Type{prefix: "?"} // it is in a type unit or in another file
}

func (p *Program) typeAt(offset dwarf.Offset, depth int) *Type {
	t := p.types[offset]
	if t == nil && depth > maxTypeDepth {
		return &Type{prefix: "?"}
	}
	if t == nil {
		t = p.readType(offset, depth+1)
		p.types[offset] = t
	}
	return t
}

func (p *Program) readType(offset dwarf.Offset, depth int) *Type {
	e, _ := p.children(offset, false)
	t := &Type{prefix: nameOf(e), Size: max(number(e, dwarf.AttrByteSize), 0)}
	if t.prefix != "" {
		t.prefix = p.qualifiers[offset] + t.prefix
	}
	switch e.Tag {
	case dwarf.TagBaseType:
		t.setEncoding(number(e, dwarf.AttrEncoding))
	case dwarf.TagTypedef:
		return p.typeOf(e, depth).renamed(t.prefix, "")
	case dwarf.TagConstType, dwarf.TagVolatileType, dwarf.TagRestrictType, dwarf.TagAtomicType:
		inner := p.typeOf(e, depth)
		if strings.HasSuffix(inner.prefix, "*") {
			return inner.renamed(inner.prefix+" "+typeQualifiers[e.Tag], inner.suffix)
		}
		return inner.renamed(typeQualifiers[e.Tag]+" "+strings.TrimPrefix(inner.prefix, typeQualifiers[e.Tag]+" "), inner.suffix)
	case dwarf.TagPointerType:
		return pointerTo(p.typeOf(e, depth), "*")
	case dwarf.TagReferenceType, dwarf.TagRvalueReferenceType:
		return pointerTo(p.typeOf(e, depth), "&")
	case dwarf.TagSubroutineType:
		result := p.typeOf(e, depth)
		t.prefix, t.suffix = result.prefix, "()"+result.suffix
	case dwarf.TagArrayType:
		t = p.typeOf(e, depth)
		_, dimensions := p.children(offset, true)
		for i := range dimensions {
			t = arrayOf(t, length(dimensions[len(dimensions)-1-i]))
		}
	case dwarf.TagEnumerationType:
		p.readEnumeration(t, offset, depth)
	case dwarf.TagStructType, dwarf.TagClassType, dwarf.TagUnionType:
		t.Kind, t.prefix = Record, typePrefixes[e.Tag]+cmp.Or(t.prefix, "{...}")
		t.fields = sync.OnceValue(func() (fields []Field) {
			survive(func() { fields = p.readFields(offset) })
			return fields
		})
		if declaration(e) {
			t.definition = func() *Type { return (&Scope{p: p}).lookupType(t.prefix) }
		}
	}
	return t
}

func (t *Type) setEncoding(encoding int64) {
	t.Signed = encoding == encodingSigned || encoding == encodingSignedChar
	if t.Size == 0 || t.Size > 8 && (t.Size != 16 || encoding == encodingFloat && t.prefix != "long double") {
		return
	}
	switch encoding {
	case encodingBoolean:
		t.Kind = Boolean
	case encodingFloat:
		if t.Size >= 4 {
			t.Kind = Float
		}
	case encodingSigned, encodingUnsigned, encodingUTF:
		t.Kind = Integer
	case encodingSignedChar, encodingUnsignedChar:
		t.Kind, t.plain = Character, t.prefix == "char"
	}
}

func length(dimension *dwarf.Entry) int64 {
	if count, ok := dimension.Val(dwarf.AttrCount).(int64); ok {
		return count
	}
	if last, ok := dimension.Val(dwarf.AttrUpperBound).(int64); ok {
		return last + 1
	}
	return -1
}

func (p *Program) readEnumeration(t *Type, offset dwarf.Offset, depth int) {
	e, values := p.children(offset, true)
	t.prefix, t.Signed, t.Names = "enum "+cmp.Or(t.prefix, "{...}"), p.typeOf(e, depth).Signed, map[uint64]string{}
	if t.Size == 0 || t.Size > 8 {
		return
	}
	t.Kind = Enumeration
	for _, v := range values {
		if n := extend(uint64(number(v, dwarf.AttrConstValue)), 8*t.Size, t.Signed); t.Names[n] == "" {
			t.Names[n] = nameOf(v)
		}
	}
}

func (p *Program) readFields(offset dwarf.Offset) (fields []Field) {
	_, members := p.children(offset, true)
	for _, m := range members {
		if m.Tag != dwarf.TagMember && m.Tag != dwarf.TagInheritance || declaration(m) {
			continue
		}
		f := Field{Name: nameOf(m), Type: p.typeOf(m, 0), offset: number(m, dwarf.AttrDataMemberLoc)}
		if code, ok := m.Val(dwarf.AttrDataMemberLoc).([]byte); ok {
			steps := (&unit{p: p}).decode(code, 0)
			if len(steps) != 1 || steps[0].op != op.DW_OP_plus_uconst {
				continue // a virtual base class, whose place is in the virtual table
			}
			f.offset = int64(steps[0].arg)
		}
		if f.base = m.Tag == dwarf.TagInheritance; f.base {
			f.Name = "<" + f.Type.Name() + ">"
		}
		if bits := number(m, dwarf.AttrBitSize); bits > 0 && bits <= 64 {
			position := 8*f.offset + number(m, dwarf.AttrDataBitOffset)
			// Up to DWARF 4, bits are counted from the most significant one.
			if fromTop, ok := m.Val(dwarf.AttrBitOffset).(int64); ok {
				position += 8*cmp.Or(number(m, dwarf.AttrByteSize), f.Type.Size) - fromTop - bits
			}
			f.offset, f.shift, f.length = position/8, uint8(position%8), uint8(bits)
		} else if bits != 0 {
			continue
		}
		fields = append(fields, f)
	}
	return fields
}

package debuginfo

import (
	"cmp"
	"debug/dwarf"
	"slices"

	"github.com/go-delve/delve/pkg/dwarf/godwarf"
	"github.com/go-delve/delve/pkg/dwarf/loclist"
	"github.com/go-delve/delve/pkg/dwarf/op"
)

// unit is a compilation unit. Its parts are read when first needed.
type unit struct {
	p     *Program
	entry *dwarf.Entry

	contents *contents
	rows     []row
	files    []*dwarf.LineFile
}

// contents is what a unit has outside its functions.
type contents struct {
	functions []function
	// names has variables, and types under names such as "struct point".
	names map[string]ref
}

type function struct {
	ranges [][2]uint64
	offset dwarf.Offset
}

// ref locates an entry.
type ref struct {
	unit   *unit
	offset dwarf.Offset
}

// row is a row of a line table. Line 0 ends a sequence.
type row struct {
	addr      uint64
	file      *dwarf.LineFile
	line      int
	statement bool
}

// index is what all units define.
type index struct {
	names   map[string]ref
	globals []global // by address
}

type global struct {
	addr   uint64
	offset dwarf.Offset
	// These are read when first needed.
	name string
	typ  *Type
}

var typePrefixes = map[dwarf.Tag]string{
	dwarf.TagStructType: "struct ", dwarf.TagClassType: "class ", dwarf.TagUnionType: "union ",
	dwarf.TagEnumerationType: "enum ", dwarf.TagTypedef: "",
}

// entry returns an entry with the attributes that it inherits.
func (p *Program) entry(offset dwarf.Offset) godwarf.Entry {
	r := p.dwarf.Reader()
	r.Seek(offset)
	e, err := r.Next()
	if e == nil || err != nil {
		return &dwarf.Entry{}
	}
	merged, _ := godwarf.LoadAbstractOriginAndSpecification(e, r)
	return merged
}

func nameOf(e godwarf.Entry) string {
	name, _ := e.Val(dwarf.AttrName).(string)
	return name
}

func number(e godwarf.Entry, attr dwarf.Attr) int64 {
	n, _ := e.Val(attr).(int64)
	return n
}

// walk visits the entries at the top of a unit and of its namespaces.
func (u *unit) walk(visit func(e *dwarf.Entry, name string)) {
	r := u.p.dwarf.Reader()
	r.Seek(u.entry.Offset)
	for depth := 0; ; {
		e, err := r.Next()
		switch {
		case e == nil || err != nil:
			return
		case e.Tag == 0:
			depth--
		case e.Children && (depth == 0 || e.Tag == dwarf.TagNamespace):
			depth++
		default:
			name := nameOf(e)
			if prefix, isType := typePrefixes[e.Tag]; isType && name != "" {
				name = prefix + name
			} else if e.Tag != dwarf.TagVariable {
				name = ""
			} else if name == "" {
				name = nameOf(u.p.entry(e.Offset))
			}
			visit(e, name)
			r.SkipChildren()
		}
		if depth <= 0 {
			return
		}
	}
}

func declaration(e *dwarf.Entry) bool { return e.Val(dwarf.AttrDeclaration) != nil }

func (u *unit) read() *contents {
	if u.contents != nil {
		return u.contents
	}
	c := &contents{names: map[string]ref{}}
	u.contents = c
	u.walk(func(e *dwarf.Entry, name string) {
		if _, seen := c.names[name]; name != "" && (!seen || !declaration(e)) {
			c.names[name] = ref{u, e.Offset}
		}
		if e.Tag == dwarf.TagSubprogram {
			ranges, _ := u.p.dwarf.Ranges(e)
			c.functions = append(c.functions, function{ranges, e.Offset})
		}
	})
	return c
}

func (p *Program) readIndex() *index {
	x := &index{names: map[string]ref{}}
	for _, u := range p.units {
		u.walk(func(e *dwarf.Entry, name string) {
			if name == "" || declaration(e) {
				return
			}
			if _, seen := x.names[name]; !seen || e.Val(dwarf.AttrExternal) != nil {
				x.names[name] = ref{u, e.Offset}
			}
			code, _ := e.Val(dwarf.AttrLocation).([]byte)
			if steps := u.decode(code, 0); len(steps) == 1 && steps[0].op == op.DW_OP_addr {
				x.globals = append(x.globals, global{addr: steps[0].arg, offset: e.Offset})
			}
		})
	}
	slices.SortFunc(x.globals, func(a, b global) int { return cmp.Compare(a.addr, b.addr) })
	return x
}

func (u *unit) lines() []row {
	if u.rows != nil {
		return u.rows
	}
	u.rows = []row{}
	r, err := u.p.dwarf.LineReader(u.entry)
	if r == nil || err != nil {
		return nil
	}
	for e := new(dwarf.LineEntry); r.Next(e) == nil; {
		if e.EndSequence || e.File == nil {
			e.Line = 0
		}
		u.rows = append(u.rows, row{e.Address, e.File, e.Line, e.IsStmt})
	}
	u.files = r.Files()
	return u.rows
}

// rowsAt returns the rows that start where the one covering pc does.
func (u *unit) rowsAt(pc uint64) []row {
	rows := u.lines()
	for i := 0; i+1 < len(rows); i++ {
		if rows[i].line != 0 && rows[i].addr <= pc && pc < rows[i+1].addr {
			first := i
			for first > 0 && rows[first-1].addr == rows[i].addr && rows[first-1].line != 0 {
				first--
			}
			return rows[first : i+1]
		}
	}
	return nil
}

func (u *unit) addresses() *godwarf.DebugAddr {
	return godwarf.ParseAddr(u.p.section("addr")).GetSubsection(uint64(number(u.entry, dwarf.AttrAddrBase)))
}

// version tells DWARF 5 from the earlier ones, which debug/dwarf does not. Its header ends with
// the version, the unit's type, the address size and a 32-bit offset.
func (u *unit) version() int {
	if info := u.p.section("info"); u.entry.Offset >= 12 && le.Uint32(info[u.entry.Offset-8:])&0xff00ffff == 8<<24|5 {
		return 5
	}
	return 4
}

// expression returns the DWARF expression that an attribute has at pc, or nil.
func (u *unit) expression(e godwarf.Entry, attr dwarf.Attr, pc uint64) []byte {
	var offset int
	switch value := e.Val(attr).(type) {
	case []byte:
		return value
	case int64:
		offset = int(value)
	case uint64: // an index into the unit's table of lists
		base := int(number(u.entry, dwarf.AttrLoclistsBase))
		offset = base + int(le.Uint32(u.p.section("loclists")[base+4*int(value):]))
	default:
		return nil
	}
	var lists loclist.Reader = loclist.NewDwarf2Reader(u.p.section("loc"), 8)
	if u.version() == 5 {
		lists = loclist.NewDwarf5Reader(u.p.section("loclists"))
	}
	if lists.Empty() {
		return nil
	}
	base, _ := u.entry.Val(dwarf.AttrLowpc).(uint64)
	found, err := lists.Find(offset, 0, base, pc, u.addresses())
	if found == nil || err != nil {
		return nil
	}
	return found.Instr
}

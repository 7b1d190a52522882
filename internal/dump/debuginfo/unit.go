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

// qualifier returns the namespaces and classes around an entry's declaration, as in "a::b::".
func (p *Program) qualifier(offset dwarf.Offset) string {
	// An inlined copy refers to the definition, and that to the declaration.
	for range 3 {
		if qualifier := p.qualifiers[offset]; qualifier != "" || len(p.qualifiers) == 0 {
			return qualifier
		}
		e, _ := p.children(offset, false)
		next, ok := cmp.Or(e.Val(dwarf.AttrAbstractOrigin), e.Val(dwarf.AttrSpecification)).(dwarf.Offset)
		if !ok {
			break
		}
		offset = next
	}
	return ""
}

// cPlusPlus has the values of DW_AT_language for its editions (DWARF 5, section 7.12).
var cPlusPlus = []int64{0x04, 0x19, 0x1a, 0x21}

// walk visits the entries at the top of a unit, of its namespaces and of its C++ classes.
// It gives a name only for variables and types.
func (u *unit) walk(visit func(e *dwarf.Entry, name string)) {
	p, r := u.p, u.p.dwarf.Reader()
	classes := slices.Contains(cPlusPlus, number(u.entry, dwarf.AttrLanguage))
	r.Seek(u.entry.Offset)
	if _, err := r.Next(); err != nil || !u.entry.Children {
		return
	}
	for qualifiers := []string{""}; len(qualifiers) > 0; {
		e, err := r.Next()
		if e == nil || err != nil {
			return
		} else if e.Tag == 0 {
			qualifiers = qualifiers[:len(qualifiers)-1]
			continue
		}
		qualifier, name := qualifiers[len(qualifiers)-1], nameOf(e)
		if qualifier != "" {
			p.qualifiers[e.Offset] = qualifier
		}
		prefix, isType := typePrefixes[e.Tag]
		switch {
		case isType && name != "":
			visit(e, prefix+qualifier+name)
		case e.Tag == dwarf.TagVariable && name == "":
			visit(e, p.variableName(e.Offset))
		case e.Tag == dwarf.TagVariable:
			visit(e, qualifier+name)
		default:
			visit(e, "")
		}
		switch {
		case !e.Children || e.Tag != dwarf.TagNamespace && (!classes || !isType):
			r.SkipChildren()
		case name == "":
			qualifiers = append(qualifiers, qualifier)
		default:
			qualifiers = append(qualifiers, qualifier+name+"::")
		}
	}
}

func (p *Program) variableName(offset dwarf.Offset) string {
	return p.qualifier(offset) + nameOf(p.entry(offset))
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

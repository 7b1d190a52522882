package debuginfo

import (
	"sort"
	"strconv"
)

// Globals visits the globals, or their largest parts, that lie wholly in a range of a program
// that was moved by bias.
func (p *Program) Globals(f *Snapshot, addr, size, bias uint64, visit func(name string, v Value)) {
	if !p.HasDWARF() || !p.Holds(addr-bias, 0) {
		return
	}
	survive(func() {
		globals := p.index().globals
		w := window{addr, addr + size, visit}
		i := max(0, sort.Search(len(globals), func(i int) bool { return globals[i].addr > addr-bias })-1)
		for ; i < len(globals) && globals[i].addr < addr-bias+size; i++ {
			g := &globals[i]
			if g.typ == nil {
				g.name, g.typ = p.variableName(g.offset), p.typeOf(p.entry(g.offset), 0)
			}
			if i+1 == len(globals) || globals[i+1].addr != g.addr {
				w.descend(g.name, f.at(g.typ, g.addr+bias), 0)
			}
		}
	})
}

type window struct {
	start, end uint64
	visit      func(string, Value)
}

func (w window) overlaps(v Value) bool {
	return v.inMemory && v.Type.Size > 0 && v.addr < w.end && v.addr+uint64(v.Type.Size) > w.start
}

func (w window) descend(name string, v Value, depth int) {
	switch t := v.Type; {
	case !w.overlaps(v) || depth > maxTypeDepth:
	case v.addr >= w.start && (v.addr+uint64(t.Size) <= w.end || t.Kind == Array && t.IsText()):
		w.visit(name, v)
	case t.Kind == Array:
		for i := int64(max(w.start, v.addr)-v.addr) / t.Element.Size; i < t.Count && w.overlaps(v.Index(i)); i++ {
			w.descend(name+"["+strconv.FormatInt(i, 10)+"]", v.Index(i), depth+1)
		}
	case t.Kind == Record:
		for i, field := range t.Fields() {
			if part := v.Field(&t.Fields()[i]); field.Name == "" || field.base {
				w.descend(name, part, depth+1)
			} else if w.overlaps(part) {
				w.descend(name+"."+field.Name, part, depth+1)
			}
		}
	}
}

package debuginfo

import (
	"debug/dwarf"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/go-delve/delve/pkg/dwarf/frame"
	"github.com/go-delve/delve/pkg/dwarf/godwarf"
)

// Scope is what is known at one PC. Any of its exported fields may be empty.
type Scope struct {
	// Function may have been inlined into Outer, the function that will return.
	Function, Outer string
	File            string
	Line            int
	// StateVariables, which the caller may set, numbers the names that start with a dollar sign.
	StateVariables map[string]int

	p        *Program
	pc, bias uint64
	unit     *unit
	// blocks goes from the innermost block to the outer function.
	blocks []*godwarf.Tree
	rules  func() *frame.FrameContext
}

// Scope describes a link-time address of a program that was moved by bias. One address may
// belong to several lines and inlined functions: the one that wanted names is preferred.
func (p *Program) Scope(pc, bias uint64, wanted Spot) *Scope {
	s := &Scope{p: p, pc: pc, bias: bias, unit: p.unitAt(pc)}
	s.rules = sync.OnceValue(s.callFrame)
	if symbol, ok := p.symbolAt(pc); ok {
		s.Function, s.Outer = symbol.Name, symbol.Name
	}
	if s.unit != nil {
		survive(func() {
			s.findLine(wanted)
			s.findBlocks()
			s.findFunction(wanted)
		})
	}
	return s
}

// NoScope is the scope of an address in no known program. It has registers and C's own types.
func NoScope() *Scope { return newProgram().Scope(0, 0, Spot{}) }

func (s *Scope) findLine(wanted Spot) {
	best := -1
	for _, r := range s.unit.rowsAt(s.pc) {
		rank := 0
		if wanted.Line == r.line && wanted.File == path.Base(r.file.Name) {
			rank = 2
		} else if r.statement {
			rank = 1
		}
		if rank >= best {
			best, s.File, s.Line = rank, r.file.Name, r.line
		}
	}
}

func (s *Scope) findBlocks() {
	for _, f := range s.unit.read().functions {
		if !slices.ContainsFunc(f.ranges, func(r [2]uint64) bool { return r[0] <= s.pc && s.pc < r[1] }) {
			continue
		}
		block, err := godwarf.LoadTree(f.offset, s.p.dwarf, 0)
		for err == nil {
			s.blocks = slices.Insert(s.blocks, 0, block)
			i := slices.IndexFunc(block.Children, func(t *godwarf.Tree) bool {
				return (t.Tag == dwarf.TagLexDwarfBlock || t.Tag == dwarf.TagInlinedSubroutine) && t.ContainsPC(s.pc)
			})
			if i < 0 {
				break
			}
			block = block.Children[i]
		}
		return
	}
}

func (s *Scope) findFunction(wanted Spot) {
	var callee *godwarf.Tree
	for _, block := range s.blocks {
		if block.Tag == dwarf.TagLexDwarfBlock {
			continue
		}
		if name := nameOf(block); name != "" {
			s.Outer = s.p.qualifier(block.Offset) + name
		}
		if callee == nil {
			s.Function = s.Outer
		} else if wanted.names(s.Outer) && !wanted.names(s.Function) {
			s.Function, s.File, s.Line = s.Outer, "", int(number(callee, dwarf.AttrCallLine))
			if n := int(number(callee, dwarf.AttrCallFile)); n >= 0 && n < len(s.unit.files) && s.unit.files[n] != nil {
				s.File = s.unit.files[n].Name
			}
		}
		callee = block
	}
}

// visible lists the arguments and variables of the innermost function, inner blocks first.
func (s *Scope) visible() (all []*godwarf.Tree) {
	for _, block := range s.blocks {
		for _, child := range block.Children {
			if (child.Tag == dwarf.TagVariable || child.Tag == dwarf.TagFormalParameter) && nameOf(child) != "" {
				all = append(all, child)
			}
		}
		if block.Tag != dwarf.TagLexDwarfBlock {
			break
		}
	}
	return all
}

// Arguments is what GDB collects for $args.
func (s *Scope) Arguments() []Expression { return s.variables(dwarf.TagFormalParameter) }

// Locals is what GDB collects for $locals, less those that an inner one hides.
func (s *Scope) Locals() []Expression { return s.variables(dwarf.TagVariable) }

func (s *Scope) variables(tag dwarf.Tag) (all []Expression) {
	seen := map[string]bool{}
	for _, v := range s.visible() {
		if name := nameOf(v); v.Tag == tag && !seen[name] && v.Val(dwarf.AttrDeclaration) == nil {
			seen[name] = true
			survive(func() { all = append(all, s.variable(s.unit, v)) })
		}
	}
	return all
}

// stateVariable gives $kret the type that the outer function returns, if that is in rax.
func (s *Scope) stateVariable(name string) (Expression, bool) {
	number, ok := s.StateVariables[name]
	t := longType
	if name == "$kret" && len(s.blocks) > 0 {
		if result := s.p.typeOf(s.blocks[len(s.blocks)-1], 0); result.integral() {
			t = result
		}
	}
	return Expression{name, t, func(f *Snapshot) Value { return f.stateVariable(t, number) }}, ok
}

// lookup finds a variable as C and C++ do.
func (s *Scope) lookup(name string) (Expression, bool) {
	for _, v := range s.visible() {
		if nameOf(v) == name && v.Val(dwarf.AttrDeclaration) == nil {
			return s.variable(s.unit, v), true
		}
	}
	for outer := s.Function; ; {
		i := strings.LastIndex(outer, "::")
		if i < 0 {
			return s.lookupGlobal(name)
		}
		if outer = outer[:i]; s.declares(outer + "::" + name) {
			return s.lookupGlobal(outer + "::" + name)
		}
	}
}

func (s *Scope) declares(name string) bool {
	_, ok := s.local(name)
	return ok
}

func (s *Scope) lookupGlobal(name string) (Expression, bool) {
	if r, ok := s.local(name); ok && s.p.tag(r.offset) == dwarf.TagVariable {
		e := s.p.entry(r.offset)
		if e.Val(dwarf.AttrLocation) != nil || e.Val(dwarf.AttrExternal) == nil {
			return s.variable(r.unit, e), true
		}
		// The symbol table saves reading every unit in search of the definition.
		if t, addr := s.p.typeOf(e, 0), s.p.objects[name]; addr != 0 && t.Size > 0 {
			return Expression{name, t, func(f *Snapshot) Value { return f.at(t, addr+s.bias) }}, true
		}
	}
	if r, ok := s.p.index().names[name]; ok && s.p.tag(r.offset) == dwarf.TagVariable {
		return s.variable(r.unit, s.p.entry(r.offset)), true
	}
	return Expression{}, false
}

func (s *Scope) local(name string) (ref, bool) {
	if s.unit == nil {
		return ref{}, false
	}
	r, ok := s.unit.read().names[name]
	return r, ok
}

func (s *Scope) lookupType(name string) *Type {
	global := func(name string) (ref, bool) { r, ok := s.p.index().names[name]; return r, ok }
	for _, find := range []func(string) (ref, bool){s.local, global} {
		// C++ needs no keyword before a name.
		for _, keyword := range []string{"", "struct ", "class ", "union ", "enum "} {
			if r, ok := find(keyword + name); ok && s.p.tag(r.offset) != dwarf.TagVariable {
				return s.p.typeAt(r.offset, 0)
			}
		}
	}
	return nil
}

func (s *Scope) variable(u *unit, e godwarf.Entry) Expression {
	t := s.p.typeOf(e, 0)
	switch constant := e.Val(dwarf.AttrConstValue).(type) {
	case int64:
		return Expression{nameOf(e), t, func(f *Snapshot) Value { return f.word(t, uint64(constant)) }}
	case []byte:
		return Expression{nameOf(e), t, func(f *Snapshot) Value { return f.held(t, constant) }}
	}
	where := &location{steps: u.decode(u.expression(e, dwarf.AttrLocation, s.pc), s.bias)}
	if len(s.blocks) > 0 {
		where.cfa = &location{steps: s.cfa()}
		base := s.unit.expression(s.blocks[len(s.blocks)-1], dwarf.AttrFrameBase, s.pc)
		where.frameBase = &location{steps: s.unit.decode(base, s.bias), cfa: where.cfa}
	}
	return Expression{nameOf(e), t, func(f *Snapshot) Value { return where.value(f, t) }}
}

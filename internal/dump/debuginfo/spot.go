package debuginfo

import (
	"debug/elf"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Spot is what the user typed after "trace", as far as it names a function or a line.
type Spot struct {
	Function string
	// File has no directory.
	File string
	Line int
}

var (
	lineSpot     = regexp.MustCompile(`^(?:-source )?['"]?([^'"]+?)['"]?(?::| -line )(\d+)$`)
	functionSpot = regexp.MustCompile(`^(?:-qualified |-function |[*&(' ]|[^ :]+::?)*([A-Za-z_][\w.]*)`)
)

// ParseSpot takes a location apart.
func ParseSpot(text string) Spot {
	if m := lineSpot.FindStringSubmatch(text); m != nil {
		line, _ := strconv.Atoi(m[2]) // a number out of range matches no line
		return Spot{File: path.Base(m[1]), Line: line}
	}
	if m := functionSpot.FindStringSubmatch(text); m != nil {
		return Spot{Function: m[1]}
	}
	return Spot{}
}

func (s Spot) names(function string) bool {
	function, _, _ = strings.Cut(function, "<")
	return function == s.Function || strings.HasSuffix(function, "::"+s.Function)
}

// near allows for GDB moving a tracepoint from a line without code to the next that has some.
func (s Spot) near(r row) bool {
	return r.line >= s.Line && r.line <= s.Line+20 && r.line != 0 && path.Base(r.file.Name) == s.File
}

// Biases lists the moves by whole pages that may have put the spot at addr.
func (p *Program) Biases(spot Spot, addr uint64) (biases []uint64) {
	const pageMask = 4095
	if !p.Movable && !p.isKernel() {
		return nil
	}
	mangled := strconv.Itoa(len(spot.Function)) + spot.Function
	for _, f := range p.functions {
		name, _, _ := strings.Cut(f.Name, ".")
		named := f.Name == spot.Function || name == spot.Function || strings.HasPrefix(name, "_Z") && strings.Contains(name, mangled)
		if spot.Function != "" && named {
			biases = append(biases, (addr-f.Value)&^pageMask)
		}
	}
	for _, u := range p.units {
		if spot.File == "" || path.Base(nameOf(u.entry)) != spot.File {
			continue
		}
		survive(func() {
			for _, r := range u.lines() {
				if spot.near(r) && (addr-r.addr)&pageMask == 0 {
					biases = append(biases, addr-r.addr)
				}
			}
		})
	}
	return biases
}

// isKernel recognises the one program with a fixed address that moves all the same.
func (p *Program) isKernel() bool {
	return slices.ContainsFunc(p.files[0].Progs, func(segment *elf.Prog) bool { return int64(segment.Vaddr) < 0 })
}

// Confirms reports whether the spot can be at a link-time address.
func (p *Program) Confirms(spot Spot, pc uint64) (ok bool) {
	if !p.Holds(pc, elf.PF_X) {
		return false
	}
	s := p.Scope(pc, 0, spot)
	if spot.Function != "" {
		symbol, _ := p.symbolAt(pc)
		return spot.names(s.Function) || symbol.Name == spot.Function
	}
	survive(func() { ok = s.unit != nil && slices.ContainsFunc(s.unit.rowsAt(pc), spot.near) })
	return ok
}

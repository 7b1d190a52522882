package asm

import (
	"fmt"
	"slices"
)

// Assembly is position-independent machine code.
type Assembly struct {
	Code []byte
	// Labels has the offset of each label.
	Labels []int
	// Faults maps the offset of each instruction made with OnFault to that of its label.
	Faults map[int]int
	Tagged []Place
}

// A Place is where an instruction with a tag is.
type Place struct{ Tag, Start, End int }

const shortJump, nearJump, nearBranch = 2, 5, 6

func (in *Inst) jumps() bool { return in.op == jump || in.op == branch }

// Assemble encodes a program. Each jump gets the shortest form that reaches,
// and one that leads nowhere else than falling through would is left out.
func Assemble(program []Inst) (*Assembly, error) {
	marks := findMarks(program)
	plain := encoder{code: make([]byte, 0, 8*len(program))}
	sizes := make([]int, len(program))
	for i := range program {
		in, before := &program[i], len(plain.code)
		if marks[in.label] < 0 && (in.label != 0 || in.jumps()) {
			return nil, fmt.Errorf("instruction %d: label %d is nowhere", i, in.label)
		}
		if in.op != mark && !in.jumps() {
			plain.encode(in)
		}
		if plain.err != nil {
			return nil, fmt.Errorf("instruction %d: %w", i, plain.err)
		}
		sizes[i] = len(plain.code) - before
	}
	offsets := relax(program, sizes, marks)

	a := &Assembly{Labels: make([]int, len(marks)), Faults: map[int]int{}}
	out := encoder{code: make([]byte, 0, offsets[len(program)])}
	for i := range program {
		switch in := &program[i]; {
		case in.op == mark:
			a.Labels[in.label] = offsets[i]
		case in.jumps():
			out.jump(in, sizes[i], offsets[marks[in.label]]-offsets[i+1])
		default:
			out.code, plain.code = append(out.code, plain.code[:sizes[i]]...), plain.code[sizes[i]:]
			if in.tag != 0 {
				a.Tagged = append(a.Tagged, Place{in.tag, offsets[i], offsets[i+1]})
			}
			if in.label != 0 {
				a.Faults[offsets[i]] = offsets[marks[in.label]]
			}
		}
	}
	a.Code = out.code
	return a, nil
}

// findMarks returns the index of each label's mark, or -1.
func findMarks(program []Inst) []int {
	var last Label
	for i := range program {
		last = max(last, program[i].label)
	}
	marks := slices.Repeat([]int{-1}, int(last)+1)
	for i := range program {
		if program[i].op == mark {
			marks[program[i].label] = i
		}
	}
	return marks
}

// relax grows the jumps from nothing until each reaches, and returns every instruction's offset.
func relax(program []Inst, sizes []int, marks []int) []int {
	offsets := make([]int, len(program)+1)
	for grown := true; grown; {
		grown = false
		for i, size := range sizes {
			offsets[i+1] = offsets[i] + size
		}
		for i := range program {
			in := &program[i]
			if !in.jumps() {
				continue
			}
			to, need := marks[in.label], nearJump
			switch distance := Imm(offsets[to] - offsets[i+1]); {
			case distance == 0 && to > i:
				need = 0
			case distance.tiny():
				need = shortJump
			case in.op == branch:
				need = nearBranch
			}
			if need > sizes[i] {
				sizes[i], grown = need, true
			}
		}
	}
	return offsets
}

func (e *encoder) jump(in *Inst, size, distance int) {
	switch {
	case size == shortJump && in.op == jump:
		e.code = append(e.code, 0xeb, byte(distance))
	case size == shortJump:
		e.code = append(e.code, 0x70+byte(in.cond), byte(distance))
	case size == nearJump:
		e.code = append(e.code, 0xe9)
	case size == nearBranch:
		e.code = append(e.code, 0x0f, 0x80+byte(in.cond))
	}
	if size > shortJump {
		e.little(int64(distance), 4)
	}
}

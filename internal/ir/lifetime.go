package ir

// MaxLive bounds the values of a program whose lifetimes overlap.
const MaxLive = 22

// Lifetime spans a value's first assignment and its last use, as indexes of instructions.
// Jumps go forward, so the value is dead outside it. Another may begin where it ends.
type Lifetime struct{ From, To int }

// Lifetimes is indexed by value. One that is never assigned has an empty lifetime.
func Lifetimes(code []Inst, values int) []Lifetime {
	lives := make([]Lifetime, values+1)
	assigned := make([]bool, values+1)
	for i := range code {
		in := &code[i]
		for _, operand := range [...]Operand{in.A, in.B} {
			if operand.Kind == Temp {
				lives[operand.N].To = i
			}
		}
		if in.Dst == 0 {
			continue
		}
		if !assigned[in.Dst] {
			assigned[in.Dst], lives[in.Dst].From = true, i
		}
		lives[in.Dst].To = i + 1
	}
	return lives
}

// Pressure is the greatest number of lifetimes that overlap.
func Pressure(code []Inst, values int) int {
	change := make([]int, len(code)+1)
	for _, life := range Lifetimes(code, values) {
		change[life.From]++
		change[life.To]--
	}
	live, most := 0, 0
	for _, n := range change {
		live += n
		most = max(most, live)
	}
	return most
}

package agentexpr

import (
	"regexp"
	"strings"
)

// assignments is what the source text says of the assignments to one variable.
type assignments struct {
	count int
	// nested says that one is in parentheses or brackets.
	nested bool
	// doubtful says that the value of one may be a place in memory or a register.
	doubtful bool
}

var (
	assignment = regexp.MustCompile(`\$(\w+)\s*([-+*/%&|^]|<<|>>)?==?`)
	// computed matches a number, a unary operator but "*", a cast, and an operator between two operands.
	computed = regexp.MustCompile(`^\s*(?:[\d&!~-]|_\s+[\w$])|[\w\]]\s*[-+*/%&|^<>?]`)
	group    = regexp.MustCompile(`\([^()]*\)|\[[^\[\]]*\]`)
)

// assignments finds those to the variable with that number.
func (d *Definition) assignments(variable uint64) (found assignments) {
	name := d.Variables[int(variable)].Name
	for _, source := range d.Sources {
		text := source.Text
		for _, m := range assignment.FindAllStringSubmatchIndex(text, -1) {
			if text[m[2]:m[3]] != name || strings.HasSuffix(text[:m[1]], "==") {
				continue
			}
			before, compound := text[:m[0]], m[4] >= 0
			found.count++
			found.nested = found.nested || strings.ContainsAny(withoutGroups(before), "([")
			found.doubtful = found.doubtful || !compound && !d.isComputed(text[m[1]:])
		}
	}
	return found
}

// isComputed reports whether the expression at the start of text is certainly no place.
func (d *Definition) isComputed(text string) bool {
	text = withoutGroups(strings.ReplaceAll(text, "->", "."))
	if end := strings.IndexAny(text, ",)]"); end >= 0 {
		text = text[:end]
	}
	for _, v := range d.Variables {
		if strings.TrimSpace(text) == "$"+v.Name {
			return true
		}
	}
	// A cast looks like an operand by now, so "(long)*p" passes for a product. It is no place either.
	return computed.MatchString(text)
}

// withoutGroups replaces all that is in balanced parentheses or brackets with a name.
func withoutGroups(text string) string {
	for group.MatchString(text) {
		text = group.ReplaceAllString(text, "_ ")
	}
	return text
}

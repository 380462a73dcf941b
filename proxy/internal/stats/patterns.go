package stats

import (
	"bytes"
	"strings"
)

// patterns sorts keys into glob patterns, such as user:*:profile. It is a tree with one level for each
// part of a key. A part becomes a star if it looks like an id, or once too many others have stood in its
// place, as names do.
type patterns struct {
	root  patternNode
	nodes int
}

type patternNode struct {
	children map[string]*patternNode // by a folded part and the separator after it
	wild     bool                    // each part below it is a star
	usage    usage                   // of the keys that end here
	example  string                  // one of them, which decides who may see the pattern
}

const (
	separators = ":/|{}#=,;"
	joiners    = "_-." // between the words of a part

	maxPatternNodes = 1024
	maxDepth        = 10
	maxPart         = 64
	longestWord     = 24
	// How many different parts may stand in one place. The first part is more often a kind than a name.
	maxSiblings, maxFirstParts = 32, 128
)

// find returns the usage of key's pattern. It allocates only for a pattern that is new.
func (p *patterns) find(key []byte) *usage {
	key = key[:min(len(key), maxKeyBytes)]
	node, rest := &p.root, key
	for depth := 0; len(rest) > 0; depth++ {
		end := bytes.IndexAny(rest, separators)
		if end < 0 {
			end = len(rest)
		}
		part, separator := rest[:end], rest[end:min(end+1, len(rest))]
		rest = rest[end+len(separator):]

		var room [2*maxPart + 1]byte
		label := append(room[:0], '*')
		if !node.wild {
			label = appendFolded(room[:0], part)
		}
		label = append(label, separator...)
		if depth == maxDepth || p.nodes >= maxPatternNodes && node.children[string(label)] == nil {
			label, rest = append(room[:0], '*'), nil
		}
		if node.children[string(label)] == nil && p.crowded(node) {
			p.makeWild(node)
			return p.find(key)
		}
		node = p.child(node, label)
	}
	if node.example == "" {
		node.example = string(key)
	}
	return &node.usage
}

func (p *patterns) crowded(node *patternNode) bool {
	if node == &p.root {
		return !node.wild && len(node.children) >= maxFirstParts
	}
	return !node.wild && len(node.children) >= maxSiblings
}

func (p *patterns) child(node *patternNode, label []byte) *patternNode {
	child := node.children[string(label)]
	if child == nil {
		if node.children == nil {
			node.children = map[string]*patternNode{}
		}
		child = new(patternNode)
		node.children[string(label)] = child
		p.nodes++
	}
	return child
}

func (p *patterns) makeWild(node *patternNode) {
	former := node.children
	node.wild, node.children = true, nil
	p.adopt(node, former)
}

// adopt merges children, and all below them, into those of node.
func (p *patterns) adopt(node *patternNode, children map[string]*patternNode) {
	for label, from := range children {
		if node.wild {
			label = "*" + label[len(strings.TrimRight(label, separators)):]
		}
		into := p.child(node, []byte(label))
		into.usage.add(&from.usage)
		into.example = max(into.example, from.example)
		p.nodes--
		p.adopt(into, from.children)
	}
}

// halve ages the usage below node, and makes room by forgetting the patterns that are no longer used.
func (p *patterns) halve(node *patternNode) {
	node.usage.halve()
	for label, child := range node.children {
		p.halve(child)
		if child.usage.commands() < 1 && len(child.children) == 0 {
			delete(node.children, label)
			p.nodes--
		}
	}
}

func (n *patternNode) appendRows(rows []Row, pattern string) []Row {
	if n.usage.commands() >= 1 {
		row := n.usage.row(pattern, pattern)
		row.Example = n.example
		rows = append(rows, row)
	}
	for label, child := range n.children {
		rows = child.appendRows(rows, pattern+protectSeparators.Replace(label))
	}
	return rows
}

// protectSeparators keeps a pattern one item of a setting's list.
var protectSeparators = strings.NewReplacer(",", `\,`, ";", `\;`)

// appendFolded appends a part of a key as a glob, with one star from its first id to its last. What could not
// be typed between quotes is a star too, since the pattern goes into advice that people copy.
func appendFolded(out, part []byte) []byte {
	if len(part) > maxPart || bytes.ContainsFunc(part, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`@'"`, r) }) {
		return append(out, '*')
	}
	from, to := -1, -1
	for start := 0; start < len(part); {
		length := bytes.IndexAny(part[start:], joiners)
		if length < 0 {
			length = len(part) - start
		}
		if at := idStart(part[start : start+length]); at >= 0 {
			if from < 0 {
				from = start + at
			}
			to = start + length
		}
		start += length + 1
	}
	if from < 0 {
		return appendLiteral(out, part)
	}
	return appendLiteral(append(appendLiteral(out, part[:from]), '*'), part[to:])
}

// idStart returns where the id in a word begins, or -1. It is 4 in user42, and 0 in 42 and in fe80a1c2.
func idStart(word []byte) int {
	const digits, shortestHex = "0123456789", 8
	letters := bytes.TrimRight(word, digits)
	switch {
	case len(word) > longestWord, bytes.ContainsAny(letters, digits):
		return 0
	case len(word) >= shortestHex && len(bytes.TrimLeft(letters, "abcdefABCDEF")) == 0:
		return 0
	case len(letters) < len(word):
		return len(letters)
	}
	return -1
}

func appendLiteral(out, text []byte) []byte {
	for _, c := range text {
		if strings.IndexByte(`*?[]\`, c) >= 0 {
			out = append(out, '\\')
		}
		out = append(out, c)
	}
	return out
}

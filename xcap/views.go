package xcap

import (
	"context"
	"fmt"
	"strings"

	"golang.org/x/sync/semaphore"

	"mcxd/internal/xml/xmltree"
	"mcxd/xcap/internal/cache"
	"mcxd/xcap/internal/selector"
)

const (
	treeBudget = 32 << 20
	textBudget = 8 << 20
	// bytesPerTag estimates what a parsed tree needs for each < of its source.
	bytesPerTag = 160
)

// version identifies the bytes that a Document shows.
type version struct{ etag, view string }

func (d *Document) version() version { return version{d.ETag, d.View} }

type parsed struct {
	tree *xmltree.Document
	err  error
}

// views renders and parses each version once for all who ask for it.
type views struct {
	texts   *cache.Cache[version, string]
	trees   *cache.Cache[version, parsed]
	patches *cache.Cache[[2]version, string]
	// parsing bounds the bytes that readers parse at one time, as Server.parsing does for writers.
	// Readers have a separate semaphore so that they never wait for a commit.
	parsing   *semaphore.Weighted
	maxWeight int64
}

func newViews(maxDocument int) *views {
	length := func(text string) int { return len(text) }
	return &views{
		parsing: semaphore.NewWeighted(2 * int64(maxDocument)), maxWeight: int64(maxDocument),
		texts:   cache.New[version](textBudget, length),
		patches: cache.New[[2]version](textBudget, length),
		trees: cache.New[version](treeBudget, func(p parsed) int {
			if p.err != nil {
				return 0
			}
			return len(p.tree.Source) + bytesPerTag*strings.Count(p.tree.Source, "<")
		}),
	}
}

func (v *views) text(doc *Document) string {
	if doc.Render == nil {
		return doc.Body
	}
	return v.texts.Get(doc.version(), doc.Render)
}

func (v *views) tree(doc *Document) (*xmltree.Document, error) {
	p := v.trees.Get(doc.version(), func() parsed {
		text := v.text(doc)
		weight := min(weightOf(text), v.maxWeight)
		_ = v.parsing.Acquire(context.Background(), weight) // fails only when its context ends
		defer v.parsing.Release(weight)
		tree, err := xmltree.Parse(text)
		if err != nil {
			// Not wrapped: the fault is the server's, and must not pass for the client's.
			err = fmt.Errorf("the served document cannot be read: %s", err.Error())
		}
		return parsed{tree, err}
	})
	return p.tree, p.err
}

// content returns the document, or the node of it that is selected.
func (v *views) content(doc *Document, node *selector.Selector) (string, error) {
	if node == nil {
		return v.text(doc), nil
	}
	tree, err := v.tree(doc)
	if err != nil {
		return "", err
	}
	return node.Get(tree)
}

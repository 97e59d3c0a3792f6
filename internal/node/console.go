package node

func (n *node) mountConsole() error { return nil }

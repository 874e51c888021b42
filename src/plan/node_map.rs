//! A map from nodes, which are numbered densely and so need no hashing.

use super::Node;

#[derive(Clone)]
pub struct NodeMap<T> {
    /// For each node, the place of its value.
    places: Vec<Option<u32>>,
    values: Vec<T>,
}

impl<T> Default for NodeMap<T> {
    fn default() -> Self {
        Self { places: Vec::new(), values: Vec::new() }
    }
}

impl<T> NodeMap<T> {
    fn place(&self, node: Node) -> Option<usize> {
        Some((*self.places.get(node.index())?)? as usize)
    }

    pub fn get(&self, node: Node) -> Option<&T> {
        Some(&self.values[self.place(node)?])
    }

    pub fn get_mut(&mut self, node: Node) -> Option<&mut T> {
        self.place(node).map(|place| &mut self.values[place])
    }

    pub fn contains(&self, node: Node) -> bool {
        self.place(node).is_some()
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn insert(&mut self, node: Node, value: T) {
        if let Some(known) = self.get_mut(node) {
            *known = value;
            return;
        }
        if self.places.len() <= node.index() {
            self.places.resize(node.index() + 1, None);
        }
        self.places[node.index()] = Some(self.values.len() as u32);
        self.values.push(value);
    }
}

impl<T> std::ops::Index<Node> for NodeMap<T> {
    type Output = T;

    fn index(&self, node: Node) -> &T {
        self.get(node).expect("the node has been added")
    }
}

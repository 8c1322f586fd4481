//! Gathering keys into key groups, as joins between them become known.

/// A join key: a table and some of its columns. The nth column is joined to the nth of every other key in the
/// group.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key<T> {
    /// The table.
    pub table: T,
    /// The columns' attribute numbers. The caller may give numbers to expressions too.
    pub columns: Vec<i16>,
}

impl<T: Eq + Clone> Key<T> {
    /// Returns the index in `other` of each of this key's columns, or `None` unless both keys have the same
    /// table and the same set of columns.
    fn places_in(&self, other: &Self) -> Option<Vec<usize>> {
        let place = |column| other.columns.iter().position(|it| it == column);
        let is_alike = self.table == other.table
            && self.columns.len() == other.columns.len()
            && other.columns.iter().all(|column| self.columns.contains(column));
        is_alike.then(|| self.columns.iter().map(place).collect())?
    }

    fn reordered(&self, places: &[usize]) -> Self {
        Self {
            table: self.table.clone(),
            columns: places.iter().map(|&i| self.columns[i]).collect(),
        }
    }
}

/// Records that two keys are joined, column by column, and returns the index of their group in `groups`. Any
/// other group that either key was in is merged into that group, and is left empty.
pub fn join<T: Eq + Clone>(groups: &mut Vec<Vec<Key<T>>>, pair: [Key<T>; 2]) -> usize {
    let mut merged: Vec<Key<T>> = Vec::new();
    let mut home = None;
    for (i, group) in groups.iter_mut().enumerate() {
        // The group's columns must come in the pair's order.
        let exact = group.iter().filter(|key| pair.contains(key));
        let places =
            exact.chain(&*group).find_map(|key| pair.iter().find_map(|it| it.places_in(key)));
        if let Some(places) = places {
            let is_in_order = places.iter().copied().eq(0..places.len());
            if merged.is_empty() && is_in_order {
                // Most groups only gain a key, and needn't be searched for duplicates again.
                merged = std::mem::take(group);
            } else {
                add(&mut merged, group.drain(..).map(|key| key.reordered(&places)));
            }
            home.get_or_insert(i);
        }
    }
    let home = home.unwrap_or_else(|| {
        groups.push(Vec::new());
        groups.len() - 1
    });
    add(&mut merged, pair);
    groups[home] = merged;
    home
}

fn add<T: Eq>(group: &mut Vec<Key<T>>, keys: impl IntoIterator<Item = Key<T>>) {
    for key in keys {
        if !group.contains(&key) {
            group.push(key);
        }
    }
}
